"""The `sso-delegate` module."""

import functools

import attrs

from loginmod.core.domain import Entry
from loginmod.core.module import LoginModule, Traits
from loginmod.core.scope import explain


class SsoDelegate(LoginModule):
    """Stands in for another module, so that one setting switches single sign-on."""

    @attrs.frozen
    class Options:
        #: The loader builds this from `delegate` and the other options. None: disabled.
        delegate: Entry | None = None

    options: Options

    @classmethod
    def _traits(cls, options: Options) -> Traits:
        if options.delegate is None:
            return Traits(proves_identity=False, accepts=(), always_runs=True)
        return options.delegate.traits

    @functools.cached_property
    def _delegate(self) -> LoginModule | None:
        entry = self.options.delegate
        return entry.module._create(entry.options, self._scope) if entry else None

    def _forward(self, phase: str) -> bool:
        if self._delegate is None:
            explain("disabled")
            return False
        self._delegate.login_passed = self.login_passed
        result: bool = getattr(self._delegate, phase)()
        return result

    def login(self) -> bool:
        return self._forward("login")

    def commit(self) -> bool:
        return self._forward("commit")

    def abort(self) -> bool:
        return self._forward("abort")

    def logout(self) -> bool:
        return self._forward("logout")
