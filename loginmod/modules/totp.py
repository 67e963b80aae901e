"""The `totp` module."""

import contextlib
from typing import Literal

import attrs

from loginmod.core import credentials
from loginmod.core.callbacks import CodeCallback
from loginmod.core.directory import Directory
from loginmod.core.errors import AccessDeniedError, CodeRequiredError
from loginmod.core.module import LoginModule, Traits
from loginmod.core.scope import explain
from loginmod.database.database import Database
from loginmod.database.url import DatabaseUrl
from loginmod.directories.sql.directory import SqlDirectory
from loginmod.directories.sql.enrolments import Enrolments

_Exempt = Literal["remember-me", "system", "anonymous", "trusted", "trusted-client"]


class Totp(LoginModule):
    """Asks the verified user for the code that their authenticator app shows."""

    proves_identity = False
    needs = ("identity",)
    provides = ("second-factor",)

    @attrs.frozen
    class Options:
        resources: contextlib.ExitStack
        directory: Directory | None = None
        url: DatabaseUrl | None = None
        issuer: str = "loginmod"
        allow_unenrolled: bool = False
        drift: int = attrs.field(
            default=30, validator=[attrs.validators.ge(0), attrs.validators.le(300)]
        )
        exempt: frozenset[_Exempt] = frozenset(["remember-me", "system", "anonymous"])
        enrolments: Enrolments = attrs.field(init=False)

        @enrolments.default
        def _enrolments(self) -> Enrolments:
            url, directory = self.url, self.directory
            if url is None and isinstance(directory, SqlDirectory) and directory.manageable:
                url = directory.options.url
            if url is None or url.in_memory:
                raise ValueError("'url' must name a durable database for the secrets")
            database = Database(url, "the totp database")
            self.resources.callback(database.close)
            return Enrolments(database)

    options: Options

    @classmethod
    def _traits(cls, options: Options) -> Traits:
        exempts = tuple(c for c in credentials.BUILT_IN if c.kind in options.exempt)
        return attrs.evolve(super()._traits(options), exempts=exempts)

    def login(self) -> bool:
        user_id, options = self.verified_identity().user_id, self.options
        if (secret := options.enrolments.secret(user_id)) is None:
            if not options.allow_unenrolled:
                raise AccessDeniedError(reason=f"{user_id!r} has not enrolled a second factor")
            explain(f"{user_id!r} has not enrolled, which is allowed")
            return False
        if not (code := getattr(self.credentials, "code", None) or self.ask(CodeCallback())):
            raise CodeRequiredError
        # Spent here and never given back: `authenticate` aborts even a right code's login.
        options.enrolments.spend(user_id, secret, code, options.drift)
        explain("the one-time code is right")
        return True
