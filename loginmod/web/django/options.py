"""`settings.LOGINMOD`."""

from collections.abc import Collection, Mapping
from typing import Any

import attrs
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.exceptions import ImproperlyConfigured

from loginmod.manager.realm import Realm, realm_of
from loginmod.model.errors import ConfigError
from loginmod.web.filter.site import site_of

Names = Collection[str]


def names(given: Names) -> frozenset[str]:
    return frozenset([given] if isinstance(given, str) else given)


def _optional_names(given: Names | None) -> frozenset[str] | None:
    return None if given is None else names(given)


@attrs.frozen(kw_only=True)
class Options:
    #: What `loginmod.load()` returned.
    security: Any
    domain: str | None = None
    groups: Mapping[str, Names] | None = None
    keep_groups: frozenset[str] = attrs.field(default=(), converter=names)
    staff_roles: Names | None = None
    superuser_roles: Names | None = None
    flags: Mapping[str, Names] = attrs.Factory(dict)
    attributes: Mapping[str, str] | None = None
    create_users: bool = True
    update_users: bool = True
    adopt_users: bool = False
    match_field: str | None = None
    trusted_proxies: frozenset[str] | None = attrs.field(default=None, converter=_optional_names)

    def __attrs_post_init__(self) -> None:
        if not hasattr(self.security, "domain_names"):
            raise TypeError("'security' must be what loginmod.load() returns")
        model = get_user_model()
        for field in (*self.flags, *(self.attributes or ()), *filter(None, [self.match_field])):
            if not hasattr(model, field):
                raise TypeError(f"{model.__name__} has no field {field!r}")
        fixed = {"password"} if self.names_by_attribute else {"password", model.USERNAME_FIELD}
        for field in fixed.intersection(self.attributes or ()):
            raise TypeError(f"'attributes' cannot set {field!r}")

    @property
    def names_by_attribute(self) -> bool:
        """True if Django names its users by an attribute, such as their address, and not by id."""
        return bool(self.match_field == get_user_model().USERNAME_FIELD)

    @property
    def roles_by_flag(self) -> dict[str, frozenset[str]]:
        given = {"is_staff": self.staff_roles, "is_superuser": self.superuser_roles, **self.flags}
        return {flag: names(roles) for flag, roles in given.items() if roles is not None}

    @property
    def realm(self) -> Realm:
        """The backend's domain: the one that is named, or the only one, or the web filter's."""
        known = self.security.domain_names
        if self.domain is not None or len(known) == 1:
            return realm_of(self.security, known[0] if self.domain is None else self.domain)
        try:
            return site_of(self.security).realm
        except ConfigError:
            message = f"settings.LOGINMOD: set 'domain' to one of {', '.join(known)}"
            raise ImproperlyConfigured(message) from None


def read_options() -> Options:
    try:
        return Options(**getattr(settings, "LOGINMOD", {}))
    except TypeError as error:
        raise ImproperlyConfigured(f"settings.LOGINMOD: {error}") from None
