"""The `remember-me` module."""

import logging
import time

import attrs

from loginmod.accounts.finding import find_again
from loginmod.accounts.tokens import ManagedTokens, Token, undelivered_session
from loginmod.contracts.credentials import RememberMeCredentials
from loginmod.contracts.directory import Directories
from loginmod.contracts.module import LoginModule, Traits
from loginmod.contracts.origins import moved_to
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.running import explain
from loginmod.contracts.store import Store
from loginmod.model.account import Account
from loginmod.model.errors import AccessDeniedError, BadCredentialsError, DirectoryUnavailableError
from loginmod.model.identity import Identity

log = logging.getLogger("loginmod")


class RememberMe(LoginModule):
    """Logs in the holder of a remember-me token, and replaces the token with a new one."""

    accepts = (RememberMeCredentials,)

    @attrs.frozen
    class Options:
        store: Store
        directories: Directories
        revoker: Revoker
        lifetime: float = attrs.field(default=86400, validator=attrs.validators.gt(0))
        #: Seconds for which a replaced token still works, since tabs send it in parallel.
        grace: float = attrs.field(default=30, validator=attrs.validators.ge(0))

    options: Options
    _token: Token | None = None
    _next: Token | None = None
    _found_at = 0.0

    @classmethod
    def declare(cls, options: Options) -> Traits:
        return attrs.evolve(super().declare(options), remembers_for=options.lifetime)

    @property
    def _tokens(self) -> ManagedTokens:
        return ManagedTokens(self.options.store, self.domain)

    def login(self) -> bool:
        if not isinstance(self.credentials, RememberMeCredentials):
            return False
        token = self._find(self.credentials.token)
        self.shared_state.publish(self._owner(token))
        self._token, self._found_at = token, time.time()
        explain(f"remembered {Account.of(token.user)}")
        return True

    def _owner(self, token: Token) -> Identity:
        directories = self.options.directories
        try:
            return find_again(token.user, directories, "token")
        except DirectoryUnavailableError as error:
            # If the token's directory is no longer configured, the outage is in another one, to
            # which the user may have moved.
            directory = directories.get(token.user.directory or "")
            if directory is None or directory.can_look_up():
                raise
            # Waiting would not help, so let the user go on to another way of signing in.
            raise BadCredentialsError(reason=error.reason) from None

    def _find(self, text: str) -> Token:
        token = self._tokens.presented(text)
        if token.state == "stolen":
            user_id = token.user.user_id
            log.warning("a remember-me token of %r was copied; ending their sessions", user_id)
            owner = moved_to(Account.of(token.user), self.options.directories)
            self.options.revoker(owner.as_identity())
            raise BadCredentialsError(reason=f"a remember-me token of {user_id!r} was stolen")
        return token

    def commit(self) -> bool:
        token = self._token
        if not (self.login_passed and token):
            return False
        if self.session_lifetime == 0:
            explain("the token stays, since a login without a session cannot hand out the next one")
            return True
        if token.state == "current":
            self._next = self._tokens.successor(token, self.verified_identity(), self.options.grace)
            if self._tokens.replace(token, self._next):
                self.subject.private_credentials.add(RememberMeCredentials(self._next.text))
                # End the session whose token never reached the browser. Nobody is using it, and it
                # must not count towards `single_login`.
                login = self._loginmod_state
                login.replaced_login_id = login.replaced_login_id or undelivered_session(token)
                return True
            # Another request replaced the token first, or the token has just been revoked.
            self._check_after_race(token)
        explain("another request has just replaced this token")
        return True

    def _check_after_race(self, token: Token) -> None:
        # The token was current when it was presented. If this login has waited for an answer
        # since, the grace period may have passed through no fault of the token's holder.
        has_waited = time.time() - self._found_at > max(self.options.grace, 1)
        if has_waited and self._tokens.find(token.text).state == "stolen":
            raise AccessDeniedError(reason="the remember-me token was replaced during this login")
        self._find(token.text)

    def abort(self) -> bool:
        if self._token and self._next:
            self._tokens.replace(self._next, self._token)
        return self.login_passed

    def logout(self) -> bool:
        held = self.subject.private_credentials
        held -= {item for item in held if isinstance(item, RememberMeCredentials)}
        return True
