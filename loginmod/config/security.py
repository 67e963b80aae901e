"""A loaded configuration."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self, TypeVar

import attrs

from loginmod.accounts.registry import IdentityRegistry
from loginmod.config.blueprint import Blueprint
from loginmod.contracts.directory import Directory
from loginmod.contracts.store import Store
from loginmod.engine.domain import Domain
from loginmod.manager.api_tokens import ApiTokens
from loginmod.manager.passwords import Passwords
from loginmod.manager.permissions import Permissions
from loginmod.manager.realm import Realm
from loginmod.manager.users import Users, own_users
from loginmod.model.errors import ConfigError
from loginmod.model.text import suggest

if TYPE_CHECKING:
    from loginmod.accounts.passkeys import Passkeys
    from loginmod.web.filter.site import Site

T = TypeVar("T")


@attrs.frozen(eq=False, repr=False)
class Security:
    """A loaded configuration, as returned by `load`.

    It can be shared between threads. It owns the connection pools and the store.
    """

    _file: str
    _realms: Mapping[str, Realm]
    _directories: Mapping[str, Directory]
    store: Store
    """The store that holds sessions, lockout counters and other expiring records."""
    permissions: Permissions
    """The permission checker, set up from the `permissions` section."""
    _web: "Site | None"
    _resources: contextlib.ExitStack
    _blueprint: Blueprint

    @property
    def domain_names(self) -> tuple[str, ...]:
        """The names of the enabled domains."""
        return tuple(self._realms)

    @property
    def directory_names(self) -> tuple[str, ...]:
        """The names of the enabled directories."""
        return tuple(self._directories)

    def _domain(self, name: str) -> Domain:
        return self._realm(name).domain

    def _realm(self, name: str) -> Realm:
        return self._find("domain", name, self._realms)

    def _realm_or_only(self, name: str | None) -> Realm:
        if name is None and len(self.domain_names) > 1:
            raise ConfigError(f"choose a domain: {', '.join(self.domain_names)}")
        return self._realm(name or self.domain_names[0])

    def _site(self) -> "Site":
        if self._web is None:
            raise ConfigError(
                "the web filter needs an enabled 'web' section; "
                "for a login form, add `web: {chain: [form]}`",
                self._file,
            )
        return self._web

    def directory(self, name: str) -> Directory:
        """Return the directory with this name, or raise `ConfigError`."""
        return self._find("directory", name, self._directories)

    def users(self, directory: str | None = None) -> Users:
        """Return an object that manages the users of an SQL directory in loginmod's own schema.

        Name the directory if there are several such directories.
        """
        names = self.directory_names if directory is None else [directory]
        found = own_users(map(self.directory, names), self._realm(self.domain_names[0]).revoker)
        if len(found) > 1:
            raise ConfigError(
                f"choose a directory (with --directory in a command): {', '.join(found)}"
            )
        if not found:
            what = (
                "the configuration does not have" if directory is None else f"{directory!r} is not"
            )
            raise ConfigError(f"{what} a writable SQL directory in loginmod's own schema")
        return next(iter(found.values()))

    def passwords(self, domain: str | None = None) -> Passwords:
        """Return an object that changes and resets passwords.

        Name the domain if there are several.
        """
        realm, site = self._realm_or_only(domain), self._web
        return Passwords(realm, site.password_link_url if site and site.realm is realm else None)

    def tokens(self, domain: str | None = None) -> ApiTokens:
        """Return an object that manages API tokens. Name the domain if there are several."""
        return ApiTokens(self._realm_or_only(domain))

    def passkeys(self, domain: str | None = None) -> "Passkeys":
        """Return an object that manages passkeys. Name the domain if there are several."""
        # Imported here, so that SQLAlchemy is loaded only when it is needed.
        from loginmod.manager.factors import ManagedPasskeys

        return ManagedPasskeys(self._realm_or_only(domain))

    def registry(self, domain: str) -> IdentityRegistry:
        """Return the registry in which `identity-registering` records the domain's logins."""
        return IdentityRegistry(self.store, self._domain(domain).name)

    def close(self) -> None:
        """Stop the background threads, and close the directories and the store."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _find(self, what: str, name: str, known: Mapping[str, T]) -> T:
        if name not in known:
            raise ConfigError(f"unknown {what} {name!r}{suggest(name, known)}", self._file)
        return known[name]

    def __repr__(self) -> str:
        return f"<Security {self._file!r}>"
