"""The `password` module."""

from typing import Literal

import attrs

from loginmod.accounts.policy import PasswordPolicy
from loginmod.accounts.replacing import replace_password
from loginmod.contracts.credentials import (
    AnonymousCredentials,
    PasswordCredentials,
    SystemCredentials,
)
from loginmod.contracts.directory import Directory
from loginmod.contracts.idle_hooks import only_with
from loginmod.contracts.module import LoginModule, Traits
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.running import explain, explain_if_read
from loginmod.model.advice import with_advice
from loginmod.model.callbacks import PasswordCallback
from loginmod.model.errors import AccessDeniedError, BadCredentialsError, PasswordExpiredError
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.phrases import phrase

_OLD_PASSWORD_REFUSED = phrase(
    "Your old password no longer works. If you have changed it, use the new one."
)


class Password(LoginModule):
    """Verifies a name and password against a directory."""

    accepts = (PasswordCredentials,)

    @attrs.frozen
    class Options:
        directory: Directory
        password_stacking: bool = False
        when_stacked: Literal["add-groups", "require-account", "pass"] = "add-groups"
        change_expired: bool = attrs.field(default=False, kw_only=True)
        policy: PasswordPolicy = attrs.field(factory=PasswordPolicy, kw_only=True)
        revoker: Revoker = attrs.field(factory=Revoker, kw_only=True)

        def __attrs_post_init__(self) -> None:
            if self.when_stacked != "add-groups" and not self.password_stacking:
                raise ValueError("'when_stacked' needs password_stacking")
            if self.change_expired:
                self.policy.require_word_lists()
                if not (self.directory.can_change_passwords() and self.directory.can_look_up()):
                    raise ValueError(
                        "'change_expired' needs a directory that can look users up and change "
                        f"their passwords, and {self.directory.name} cannot"
                    )

    options: Options
    #: The user whose password must be replaced before this login may succeed.
    _expired: Identity | None = None
    _new_password: str | None = None

    @classmethod
    def declare(cls, options: Options) -> Traits:
        traits = super().declare(options)
        if not options.password_stacking:
            return traits
        # Skip anonymous visitors, so they do not get the groups of an account named "anonymous".
        return attrs.evolve(
            traits,
            always_runs=True,
            adopts=True,
            provides=["roles"],
            exempts=[AnonymousCredentials],
        )

    def login(self) -> bool:
        directory, known, given = (
            self.options.directory,
            self.shared_state.identity,
            self.credentials,
        )
        if isinstance(given, SystemCredentials) and given.username is None:
            explain("the system's own identity has no account")
            return False
        # Password stacking relies only on the verified identity. A name in the shared state's dict
        # has not been checked.
        if self.options.password_stacking and known is not None:
            memberships = self._stacked_groups(known)
            self.shared_state.identity = known.adding(memberships=memberships)
            explain(f"added {len(memberships)} group(s) from {directory.name!r}")
            return True
        if given is not None and not isinstance(given, PasswordCredentials):
            explain("there is neither a password nor a verified user")
            return False
        identity = self._verify(self.password_credentials())
        self.changes_credentials = self._expired is not None
        self.shared_state.publish(identity)
        explain_if_read(lambda: f"{directory.name!r} verified {identity.user_id!r}")
        return True

    def _verify(self, given: PasswordCredentials) -> Identity:
        directory = self.options.directory
        may_change = self.options.change_expired and self.can_challenge
        try:
            identity = directory.authenticate(given.username, given.password)
        except PasswordExpiredError as error:
            if not (may_change and error.can_change):
                raise
            self._expired = directory.require(given.username)
            return self._expired
        # The change itself takes one of an LDAP server's grace logins.
        if may_change and identity.attribute("grace_logins") not in (None, "0"):
            self._expired = identity
        return identity

    @only_with("change_expired")
    def before_commit(self) -> None:
        # Asking only now keeps the question from somebody who has no second factor.
        if self._expired:
            self._new_password = self._ask_for_password(self._expired)

    @only_with("change_expired")
    def before_success(self) -> None:
        if (user := self._expired) is None:
            return
        # If the directory refuses this password, the next call asks for another.
        new, self._new_password = self._new_password or self._ask_for_password(user), None
        given, options = self.password_credentials(), self.options
        try:
            with options.revoker.after(user):
                replace_password(options.directory, given.username, given.password, new)
        except BadCredentialsError as error:
            # No other answer would help, so do not ask again.
            raise with_advice(
                AccessDeniedError(reason=error.reason), _OLD_PASSWORD_REFUSED
            ) from None
        explain(f"{options.directory.name!r} changed the password of {user.user_id!r}")

    def _ask_for_password(self, user: Identity) -> str:
        policy = self.options.policy
        answers = self.challenge(
            phrase("Choose a new password"),
            new_password=PasswordCallback(
                phrase("New password (%(count)s characters or more)", count=policy.min_length)
            ),
            repeat_password=PasswordCallback(phrase("Repeat the new password")),
        )
        new, old = answers["new_password"], self.password_credentials().password
        policy.check(new, user, old=old, repeated=answers["repeat_password"])
        return new

    def _stacked_groups(self, known: Identity) -> frozenset[Membership]:
        directory = self.options.directory
        if self.options.when_stacked == "pass":
            return frozenset()
        if self.options.when_stacked == "add-groups":
            return directory.groups_of(known)
        account = directory.require(known.user_id)
        if known.case_sensitive and account.user_id != known.user_id:
            raise BadCredentialsError(
                reason=f"{known.user_id!r} only resembles {account.user_id!r}"
            )
        return account.memberships
