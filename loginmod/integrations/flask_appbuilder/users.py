"""Creating or updating the product's user for a login, as the product's settings say."""

import logging
from typing import Any, NoReturn

import attrs

from loginmod import AccessDeniedError, AuthenticationManager, Identity, Session
from loginmod.integrations.flask_appbuilder.bindings import Bindings

log = logging.getLogger("loginmod.logins")

#: No password matches this. Without it, Flask-AppBuilder would store the hash of a random one.
_NO_PASSWORD = "!"
#: The width of the product's columns for a first and a last name, and for a mail address.
_MAX_NAME, _MAX_EMAIL = 64, 320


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
        # Try twice, since another request may be creating the same user.
        user = self._bound_user(session) or self._bound_user(session)
        identity, product = session.identity, self._product
        if user is None:
            _refuse(identity, "the product could not save the user")
        if product.auth_roles_sync_at_login:
            user.roles = self._roles_of(identity)
        if (groups := self._groups_of(identity)) is not None:
            user.groups = groups
        # A user must not be admitted with roles that they were meant to lose.
        if product.update_user(user) is False:
            _refuse(identity, "the product could not save the user's roles")
        product.update_user_auth_stat(user)
        return user

    def _bound_user(self, session: Session) -> Any:
        identity, old = session.identity, None
        if user := self._product.find_user(username=identity.user_id):
            old = self.binding_of(user)
            self._check(user, identity, is_bound=old is not None)
        elif not self._product.auth_user_registration:
            _refuse(identity, "the product has no such user; see AUTH_USER_REGISTRATION")
        binding = self._manager.bind(session, old, new=user is None)
        user = user or self._create(identity)
        saved = user and self._bindings.save(self._product.session, user, binding, is_first=not old)
        return user if saved else None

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
        # The column is unique. Flask-AppBuilder makes up the same address for a user without one.
        if not 0 < len(email) <= _MAX_EMAIL or self._product.find_user(email=email):
            email = f"{identity.user_id}@email.notfound"
        return self._product.add_user(
            username=identity.user_id,
            first_name=profile.get("first_name", "")[:_MAX_NAME],
            last_name=profile.get("last_name", "")[:_MAX_NAME],
            email=email,
            role=self._roles_of(identity),
            hashed_password=_NO_PASSWORD,
            **({} if groups is None else {"groups": groups}),
        )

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
