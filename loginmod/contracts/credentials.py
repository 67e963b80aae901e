"""What a user presents. Each way of signing in has its own type."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import attrs

from loginmod.contracts.running import note_read
from loginmod.model.edition import Edition
from loginmod.model.membership import Membership

_SECRET_NAME = re.compile(r"(\w+_)?(password|secret|token)")


class Credentials:
    """The base class of credentials. In an attrs class or a dataclass, mark secrets `repr=False`.

    If a subclass has a `username` attribute, lockout counts failures by it.
    """

    __slots__ = ()
    kind: ClassVar[str] = "other"
    """The name of this way of signing in, as used in the YAML, events and logs."""
    interactive: ClassVar[bool] = False
    """True if a person presents these credentials, and False if a program does.

    A program's login never counts as recent enough for a `max_age`, and can neither change a
    password nor enrol a second factor. Without `edition: 2`, a class that does not set this counts
    as a person.
    """

    def __init_subclass__(cls) -> None:
        if cls.kind == Credentials.kind:
            cls.kind = cls.__name__


@attrs.frozen
class PasswordCredentials(Credentials):
    """A name and password that the user typed, with an optional one-time code."""

    kind = "password"
    interactive = True
    username: str
    """The user name as it was typed."""
    password: str = attrs.field(repr=False)
    """The password as it was typed."""
    code: str | None = attrs.field(default=None, repr=False)
    """A one-time code, if the user gave one with the password."""

    # Type checkers would allow any attribute on a class that has this method.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            if name in ("code", "password"):
                # This is the only way to know which module used the code, or checked the password.
                note_read(self, name)
            return object.__getattribute__(self, name)


@attrs.frozen
class TrustedCredentials(Credentials):
    """A user whom the caller has already authenticated. Never build one from typed input."""

    kind = "trusted"
    interactive = True
    username: str
    """The name of the authenticated user."""
    memberships: frozenset[Membership] = attrs.field(default=frozenset(), kw_only=True)
    """Memberships from whoever authenticated the user. They are added to the directory's."""
    attributes: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict, kw_only=True, hash=False)
    """Attributes from whoever authenticated the user. They are added to the directory's."""
    in_directory: bool = attrs.field(default=True, kw_only=True)
    """False if the user has no local account, so the identity comes only from these credentials."""
    proved_at: float | None = attrs.field(default=None, kw_only=True, eq=False)
    """The time at which the user proved who they are to the caller, if that is known."""


@attrs.frozen
class TrustedClientCredentials(Credentials):
    """A user for whom another program vouches, and that program's secret."""

    kind = "trusted-client"
    interactive = False
    username: str
    """The user for whom the program vouches."""
    secret: str = attrs.field(repr=False)
    """The secret that authenticates the program."""


@attrs.frozen
class RememberMeCredentials(Credentials):
    """A token from an earlier login."""

    kind = "remember-me"
    interactive = False
    token: str = attrs.field(repr=False)
    """The text of the remember-me token."""


@attrs.frozen
class ApiTokenCredentials(Credentials):
    """A personal API token."""

    kind = "api-token"
    interactive = False
    token: str = attrs.field(repr=False)
    """The text of the token."""


@attrs.frozen
class PasskeyCredentials(Credentials):
    """A passkey's answer to a challenge from `security.passkeys().begin_login()`."""

    kind = "passkey"
    interactive = True
    response: str = attrs.field(repr=False)
    """The browser's `PublicKeyCredential`, as JSON."""


@attrs.frozen
class SystemCredentials(Credentials):
    """A job in this process, acting as a user or as itself."""

    kind = "system"
    interactive = False
    username: str | None = None
    """The user to act as, or None to act as the system itself."""


@attrs.frozen
class AnonymousCredentials(Credentials):
    """A visitor who has not signed in."""

    kind = "anonymous"
    interactive = False


#: Sessions for these credential types stay in the process that made them, and are not stored.
LOCAL = (SystemCredentials, AnonymousCredentials)
#: The classes above, by their `kind`.
BUILT_IN: dict[str, type[Credentials]] = {
    cls.kind: cls
    for cls in (
        PasswordCredentials,
        RememberMeCredentials,
        *LOCAL,
        TrustedCredentials,
        TrustedClientCredentials,
        ApiTokenCredentials,
        PasskeyCredentials,
    )
}


def is_interactive(credentials: Credentials | None, edition: Edition) -> bool:
    """True if a person is present. A login without credentials asks a person for a password."""
    if credentials is None or credentials.interactive:
        return True
    own_classes = (cls for cls in type(credentials).__mro__ if cls is not Credentials)
    is_declared = any("interactive" in vars(cls) for cls in own_classes)
    return not (is_declared or edition.undeclared_is_program)


def is_built_in_program(kind: str) -> bool:
    """True if this is the `kind` of built-in credentials that are not interactive."""
    return kind in BUILT_IN and not BUILT_IN[kind].interactive


def peek(credentials: Credentials | None, name: str) -> object:
    """Return a field, or None, without recording that the running module has read it."""
    if isinstance(credentials, PasswordCredentials) and name in ("code", "password"):
        with contextlib.suppress(AttributeError):
            return object.__getattribute__(credentials, name)
    return getattr(credentials, name, None)


def secret_fields(credentials: Credentials | None) -> list[str]:
    """Return the fields that are marked as secret, or whose names say that they are."""
    kind: Any = type(credentials)
    is_dataclass = dataclasses.is_dataclass(kind)
    fields: Any = (
        attrs.fields(kind) if attrs.has(kind) else is_dataclass and dataclasses.fields(kind)
    )
    return [f.name for f in fields or () if not f.repr or _SECRET_NAME.fullmatch(f.name)]


def check_type(credentials: object) -> None:
    if not isinstance(credentials, Credentials):
        raise TypeError(f"expected Credentials, not a {type(credentials).__name__}")
