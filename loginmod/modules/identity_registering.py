"""The `identity-registering` module."""

import time

import attrs

from loginmod.accounts.registry import IdentityRegistry
from loginmod.contracts.credentials import LOCAL, PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import LoginModule, Traits
from loginmod.contracts.running import explain
from loginmod.contracts.store import Store
from loginmod.model.identity import Identity
from loginmod.model.subject import Principal, RolePrincipal, UserPrincipal


class IdentityRegistering(LoginModule):
    """Registers the user and adds the subject's principals. It goes last in a portal stack."""

    accepts = (PasswordCredentials,)
    always_runs = True
    provides = ("registration",)

    @attrs.frozen
    class Options:
        store: Store
        directory: Directory | None = None
        single_login: bool = False
        #: Seconds after which a login that nobody logged out is forgotten.
        lifetime: float = attrs.field(default=8 * 3600, validator=attrs.validators.gt(0))

    options: Options
    _registered: Identity | None = None
    _registered_at = 0.0
    _replaced: Identity | None = None

    @classmethod
    def declare(cls, options: Options) -> Traits:
        traits = attrs.evolve(super().declare(options), adopts=True, insists=True)
        return traits if options.directory else attrs.evolve(traits, accepts=())

    @property
    def _registry(self) -> IdentityRegistry:
        return IdentityRegistry(self.options.store, self.domain)

    def login(self) -> bool:
        directory = self.options.directory
        has_password = isinstance(self.credentials, PasswordCredentials | None)
        if self.shared_state.identity is None and directory and has_password:
            given = self.password_credentials()
            identity = directory.authenticate(given.username, given.password)
            self.shared_state.publish(identity)
            explain(f"{directory.name!r} verified {identity.user_id!r}")
        else:
            explain(f"adopted {self.verified_identity().user_id!r}")
        return True

    def commit(self) -> bool:
        if not self.login_passed:
            return False
        identity = self.verified_identity()
        self.subject.principals |= _principals(identity)
        if isinstance(self.credentials, LOCAL) or self.session_lifetime == 0:
            return True
        # Set this before the write, so that abort() undoes a write whose response was lost.
        self._registered = identity
        self._replaced = self._register(identity)
        explain(f"registered {identity.user_id!r}")
        return True

    def before_success(self) -> None:
        # Until its session is stored, a login counts as active only briefly. So register again
        # after a pause, since another login may have taken its place.
        if self._registered and time.time() - self._registered_at > 1:
            self._register(self._registered)

    def _register(self, identity: Identity) -> Identity | None:
        options, session_lifetime = self.options, self.session_lifetime
        self._registered_at = time.time()
        return self._registry.register(
            identity,
            self.login_id,
            session_lifetime or options.lifetime,
            single=options.single_login,
            with_session=session_lifetime is not None,
            replacing=self.replaced_login_id,
        )

    def abort(self) -> bool:
        if self._registered:
            self._registry.unregister(self._registered.user_id, self.login_id, self._replaced)
        return self.login_passed

    def logout(self) -> bool:
        identity = self._registered or self.subject.identity
        if identity is None:
            return False
        self.subject.principals -= _principals(identity)
        if self.session_lifetime != 0:
            self._registry.unregister(identity.user_id, self.login_id)
            explain(f"unregistered {identity.user_id!r}")
        return True


def _principals(identity: Identity) -> set[Principal]:
    return {UserPrincipal(identity.user_id), *map(RolePrincipal, identity.roles)}
