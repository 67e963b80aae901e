"""The subject, which a login fills in and a logout empties."""

from collections.abc import Callable, Hashable

import attrs

from loginmod.model.identity import Identity

#: The names of the `Subject` attributes that are sets.
SETS = ("principals", "public_credentials", "private_credentials")


@attrs.frozen
class Principal:
    """One name that a subject goes by. Principals of different classes are never equal."""

    name: str
    """The name, such as a user id or a role."""


@attrs.frozen
class UserPrincipal(Principal):
    """A principal whose name is the user id."""


@attrs.frozen
class RolePrincipal(Principal):
    """A principal whose name is one of the user's roles."""


@attrs.define(repr=False)
class Subject:
    """A user's identity, principals and credentials."""

    identity: Identity | None = None
    """The verified user, or None if there is none."""
    principals: set[Hashable] = attrs.Factory(set)
    """The names that modules have given the subject, such as its user id and roles."""
    public_credentials: set[Hashable] = attrs.Factory(set)
    """Credentials that modules have added and that are not secret."""
    private_credentials: set[Hashable] = attrs.Factory(set)
    """Secret credentials that modules have added, such as a remember-me token."""
    logins: dict[str, str] = attrs.field(factory=dict, kw_only=True)
    """The login id for each domain, which lets any `LoginContext` log the subject out later."""

    def __repr__(self) -> str:
        return f"Subject(identity={self.identity!r}, principals={self.principals!r})"


def checkpoint(subject: Subject) -> Callable[[], None]:
    """Return a function that restores the subject to its current state."""
    identity, logins = subject.identity, dict(subject.logins)
    sets = (subject.principals, subject.public_credentials, subject.private_credentials)
    contents = tuple(map(tuple, sets)) if any(sets) else ((), (), ())

    def restore() -> None:
        # Refill the original sets, because the caller may hold references to them.
        for live, content in zip(sets, contents, strict=True):
            live.clear()
            live.update(content)
        subject.principals, subject.public_credentials, subject.private_credentials = sets
        subject.identity, subject.logins = identity, dict(logins)

    return restore


def copy_of(subject: Subject) -> Subject:
    copy = Subject()
    fill(copy, subject)
    return copy


def fill(subject: Subject, source: Subject) -> None:
    """Copy the contents of `source` into `subject`, reusing the subject's own sets."""
    subject.identity, subject.logins = source.identity, dict(source.logins)
    for name in SETS:
        items = getattr(subject, name)
        items.clear()
        items.update(getattr(source, name))
