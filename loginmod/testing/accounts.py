"""The scenarios for a module that creates users through an option of the type `Users`."""

from collections.abc import Iterator

from loginmod.contracts.module import LoginModule
from loginmod.testing.harness import Harness, Interruption, Scenario


class _LateInterruption(LoginModule):
    """Pauses the login after every module has committed."""

    proves_identity = False

    def login(self) -> bool:
        return True

    def before_success(self) -> None:
        self.challenge("A neighbour's last question")


def account_scenarios(plain: Harness) -> Iterator[tuple[str, Scenario]]:
    """Yield the scenarios for the users whom a login that passed has created."""
    if created := plain.created_users:
        yield "the local account is disabled", _disabled(created)
        yield "two first logins, of which one is abandoned", _one_abandoned(created)
        yield "two first logins at once", _both


def _disabled(names: list[str]) -> Scenario:
    def scenario(harness: Harness) -> Iterator[str]:
        for name in names:
            harness.local.users.add(name, None)
            harness.local.users.set_enabled(name, False)
        harness.login(*harness.before, harness.module)
        if harness.subject.logins:
            yield "the user was let in; read the account in login(), and refuse if it is disabled"

    return scenario


def _one_abandoned(names: list[str]) -> Scenario:
    def scenario(harness: Harness) -> Iterator[str]:
        first = harness.paused_at(harness.entry(_LateInterruption))
        harness.login(*harness.before, harness.module)
        first.abort()
        if not all(name in harness.local.users for name in names):
            yield "abort() removed the account that the other login uses; add it in after_success()"

    return scenario


def _both(harness: Harness) -> Iterator[str]:
    first = harness.paused_at(harness.entry(Interruption))
    harness.login(*harness.before, harness.module)
    was_admitted = bool(harness.subject.logins)
    if not (harness.finish(first) and was_admitted):
        yield "a login was refused; `add` raises LookupError if the other login was first"
