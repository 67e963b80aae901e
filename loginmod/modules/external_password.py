"""The base class of modules that have another system check the password."""

import abc

import attrs

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.directory import EXPLICIT_ONLY, Directory
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.model.errors import BadCredentialsError
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_PASSWORD, fault, name_fault, same_but_for_case


class ExternalPassword(LoginModule):
    """A module that has another system check a name and password. Subclasses define `verify`.

    If the option `directory` is given, the user must also have a usable account there.
    """

    accepts = (PasswordCredentials,)

    @attrs.frozen(kw_only=True)
    class Options:
        """The options that a subclass's own `Options` class extends."""

        directory: Directory | None = attrs.field(default=None, metadata=EXPLICIT_ONLY)
        """The directory that has the user's groups and account state, if any."""

    options: Options
    _verified: Identity | None = None

    @abc.abstractmethod
    def verify(self, username: str, password: str) -> Identity:
        """Return the user as the other system names them, or raise `LoginError`.

        Neither argument is empty or has a NUL. After a pause for a question, this is called again.
        """

    def login(self) -> bool:
        """Verify the password, find the account if there is a directory, and publish the user."""
        # Keep the result, so that a retry after a directory outage does not use up another one-time
        # code.
        if self._verified is None:
            given = self.password_credentials()
            if problem := fault(given.password, MAX_PASSWORD):
                raise BadCredentialsError(reason=f"the password {problem}")
            self._verified = self.verify(_checked_name(given.username).strip(), given.password)
        identity = self._account(self._verified)
        self.shared_state.publish(identity)
        explain(f"verified {identity.user_id!r}")
        return True

    def _account(self, user: Identity) -> Identity:
        name = _checked_name(user.user_id)
        if self.options.directory is not None:
            return self.options.directory.require_exactly(name).adding(
                memberships=user.memberships, roles=user.roles, attributes=user.attributes
            )
        if ":" in name:
            raise BadCredentialsError(reason=f"{name!r} could be taken for a provider's subject")
        known = self.shared_state.identity
        if known and not known.case_sensitive and same_but_for_case(known.user_id, name):
            # An earlier module's directory has the proper spelling of what the user typed.
            return attrs.evolve(user, user_id=known.user_id)
        return user


def _checked_name(name: str) -> str:
    if problem := name_fault(name):
        raise BadCredentialsError(reason=f"the user name {problem}")
    if not name.strip().isprintable():
        raise BadCredentialsError(reason="the user name has a character that cannot be printed")
    return name
