"""What a user presents. Each way of signing in has its own type."""

import attrs


class Credentials:
    """Base class. In an attrs subclass, mark secret fields `repr=False`."""

    __slots__ = ()


@attrs.frozen
class PasswordCredentials(Credentials):
    """A typed name and password."""

    username: str
    password: str = attrs.field(repr=False)


@attrs.frozen
class TrustedCredentials(Credentials):
    """A user whom the caller has already authenticated. Never build one from typed input."""

    username: str
