"""Creating or updating the product's user for a login, as the product's settings say."""

import logging
import secrets
from typing import Any, NoReturn

import attrs

from loginmod import AccessDeniedError, AuthenticationManager, Identity, Session
from loginmod.integrations.flask_appbuilder.bindings import Bindings

log = logging.getLogger("loginmod.logins")

#: No password matches this. Without it, Flask-AppBuilder would store the hash of a random one.
_NO_PASSWORD = "!"
#: The width of the product's columns for a first and a last name, and for a mail address.
_MAX_NAME, _MAX_EMAIL = 64, 320
#: A parallel login may be first to save the user, then their binding, and then their roles.
_TRIES = 4


@attrs.frozen
class Users:
    #: The product's security manager.
    _product: Any
    _manager: AuthenticationManager
    _adopt_users: bool
    _bindings: Bindings = attrs.Factory(Bindings)

    def binding_of(self, user: Any) -> str | None:
        return self._bindings.read(self._product.session, user)

    def for_login(self, session: Session) -> Any:
        """Return the user of the session's account, or raise `LoginError`."""
        for _ in range(_TRIES):
            if user := self._saved_user(session):
                self._product.update_user_auth_stat(user)
                return user
        _refuse(session.identity, "the product could not save the user")

    def _saved_user(self, session: Session) -> Any:
        """Return None if the database refused a change."""
        identity, product, old = session.identity, self._product, None
        if user := product.find_user(username=identity.user_id):
            old = self.binding_of(user)
            self._check(user, identity, is_bound=old is not None)
        elif not product.auth_user_registration:
            _refuse(identity, "the product has no such user; see AUTH_USER_REGISTRATION")
        binding = self._manager.bind(session, old, new=user is None)
        if not (user := user or self._create(identity)):
            return None
        # Find these first, since that may commit. The binding and the roles are one transaction.
        roles = self._roles_of(identity) if product.auth_roles_sync_at_login else None
        groups = self._groups_of(identity)
        if not self._bindings.save(product.session, user, binding, is_first=not old):
            return None
        with product.session.no_autoflush:
            if roles is not None:
                user.roles = roles
            if groups is not None:
                user.groups = groups
        return None if product.update_user(user) is False else user

    def _check(self, user: Any, identity: Identity, *, is_bound: bool) -> None:
        if not user.is_active:
            _refuse(identity, "the product's user is not active")
        if is_bound:
            return
        # MySQL's usual collations ignore accents.
        if not identity.is_named(user.username):
            _refuse(identity, f"the product's database takes the name for {user.username!r}")
        # The directory's "admin" may be a different person from the product's own.
        if user.password not in (None, "", _NO_PASSWORD) and not self._adopt_users:
            _refuse(identity, "the product has a user of that name; see adopt_users")

    def _create(self, identity: Identity) -> Any:
        profile, groups = identity.profile, self._groups_of(identity)
        email = profile.get("email", "")
        # The column is unique. Flask-AppBuilder uses this domain for a user without an address.
        if not 0 < len(email) <= _MAX_EMAIL or self._product.find_user(email=email):
            email = f"{secrets.token_hex(8)}@email.notfound"
        user = self._product.add_user(
            username=identity.user_id,
            first_name=profile.get("first_name", "")[:_MAX_NAME],
            last_name=profile.get("last_name", "")[:_MAX_NAME],
            email=email,
            role=self._roles_of(identity),
            hashed_password=_NO_PASSWORD,
            **({} if groups is None else {"groups": groups}),
        )
        if user:
            # MySQL rounds `created_on`, which is part of the binding's key.
            self._product.session.refresh(user)
        return user

    def _roles_of(self, identity: Identity) -> list[Any]:
        product = self._product
        roles = set(product.get_roles_from_keys(list(identity.roles)))
        if product.auth_user_registration and (name := product.auth_user_registration_role):
            if role := product.find_role(name):
                roles.add(role)
            else:
                log.warning("the product has no role %r; see AUTH_USER_REGISTRATION_ROLE", name)
        return list(roles)

    def _groups_of(self, identity: Identity) -> Any:
        """Return None if the product leaves groups alone. Only recent versions can set them."""
        if getattr(self._product, "auth_groups_sync_at_login", False):
            return self._product.get_groups_from_keys(list(identity.roles))
        return None


def _refuse(identity: Identity, reason: str) -> NoReturn:
    log.warning("refused %r: %s", identity.user_id, reason)
    raise AccessDeniedError(reason=reason)
