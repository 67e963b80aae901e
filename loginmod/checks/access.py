"""The `access`, `address` and `api` checks."""

from collections.abc import Mapping

import attrs

from loginmod.contracts.check import Check, LoginRequest
from loginmod.contracts.credentials import LOCAL
from loginmod.model.client import Network, within
from loginmod.model.errors import AccessDeniedError, AddressDeniedError, ApiAccessDeniedError
from loginmod.model.identity import Identity
from loginmod.model.permission import Permission, first_admitting
from loginmod.model.text import fold


class AccessCheck(Check):
    """Restricts which users may log in at all."""

    @attrs.frozen
    class Options:
        allow: tuple[Permission, ...] = (Permission.parse("Everyone"),)
        deny: tuple[Permission, ...] = ()

    options: Options

    def after(self, request: LoginRequest, identity: Identity) -> None:
        if any(request.via == kind.kind for kind in LOCAL):
            return
        if denied := first_admitting(self.options.deny, identity):
            raise AccessDeniedError(reason=f"{identity.user_id!r} matches {denied} in 'deny'")
        if not first_admitting(self.options.allow, identity):
            raise AccessDeniedError(reason=f"{identity.user_id!r} matches nothing in 'allow'")


class AddressCheck(Check):
    """Refuses a login unless every rule that applies to the user permits the client's address."""

    @attrs.frozen
    class Options:
        users: Mapping[str, tuple[Network, ...]] = attrs.Factory(dict)
        roles: Mapping[str, tuple[Network, ...]] = attrs.Factory(dict)
        #: The networks permitted for a user who matches no rule in `users` or `roles`.
        others: tuple[Network, ...] | None = None

        def __attrs_post_init__(self) -> None:
            if not (self.users or self.roles) and self.others is None:
                raise ValueError("give 'users', 'roles' or 'others'")

    options: Options

    def after(self, request: LoginRequest, identity: Identity) -> None:
        if any(request.via == kind.kind for kind in LOCAL):
            return
        options = self.options
        roles = set(map(fold, identity.roles))
        rules = [
            (f"user {name!r}", networks)
            for name, networks in options.users.items()
            if identity.is_named(name)
        ]
        rules += [
            (f"role {name!r}", networks)
            for name, networks in options.roles.items()
            if fold(name) in roles
        ]
        if not rules and options.others is not None:
            rules = [("other users", options.others)]
        for whom, networks in rules:
            if not within(request.client.ip, networks):
                address = request.client.ip or "an unknown address"
                raise AddressDeniedError(reason=f"{address} is not permitted for {whom}")


class ApiCheck(Check):
    """Restricts which users may log in through an API client."""

    @attrs.frozen
    class Options:
        allow: tuple[Permission, ...]
        deny: tuple[Permission, ...] = ()

    options: Options

    def after(self, request: LoginRequest, identity: Identity) -> None:
        if request.client.api and (
            first_admitting(self.options.deny, identity)
            or not first_admitting(self.options.allow, identity)
        ):
            raise ApiAccessDeniedError(reason=f"{identity.user_id!r} may not use an API client")
