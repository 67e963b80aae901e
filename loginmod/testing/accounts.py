"""The scenes for a module that creates users through an option of the type `Users`."""

from collections.abc import Iterator

from loginmod.contracts.module import LoginModule
from loginmod.testing.stage import Interruption, Scene, Stage


class _LateInterruption(LoginModule):
    """Pauses the login after every module has committed."""

    proves_identity = False

    def login(self) -> bool:
        return True

    def before_success(self) -> None:
        self.challenge("A neighbour's last question")


def account_scenes(plain: Stage) -> Iterator[tuple[str, Scene]]:
    """Yield the scenes for the users whom a login that passed has created."""
    if created := plain.created_users:
        yield "the local account is disabled", _disabled(created)
        yield "two first logins, of which one is abandoned", _one_abandoned(created)
        yield "two first logins at once", _both


def _disabled(names: list[str]) -> Scene:
    def play(stage: Stage) -> Iterator[str]:
        for name in names:
            stage.local.users.add(name, None)
            stage.local.users.set_enabled(name, False)
        stage.login(*stage.before, stage.module)
        if stage.subject.logins:
            yield "the user was let in; read the account in login(), and refuse if it is disabled"

    return play


def _one_abandoned(names: list[str]) -> Scene:
    def play(stage: Stage) -> Iterator[str]:
        first = stage.paused_at(stage.entry(_LateInterruption))
        stage.login(*stage.before, stage.module)
        first.abort()
        if not all(name in stage.local.users for name in names):
            yield "abort() removed the account that the other login uses; add it in after_success()"

    return play


def _both(stage: Stage) -> Iterator[str]:
    first = stage.paused_at(stage.entry(Interruption))
    stage.login(*stage.before, stage.module)
    was_admitted = bool(stage.subject.logins)
    if not (stage.finish(first) and was_admitted):
        yield "a login was refused; `add` raises LookupError if the other login was first"
