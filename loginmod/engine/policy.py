"""The interface through which a feature takes part in a login. The engine knows no feature."""

from collections.abc import Sequence

from loginmod.engine.flags import Outcome
from loginmod.engine.state import LoginState, Step
from loginmod.model.question import Question


class Policy:
    """Override what you need. To refuse the login, raise `LoginError`.

    The policies of a login are called in the order in which they were given.
    """

    # One method for each phase that belongs to the policies. A resumed login goes through these
    # phases again, because accounts and sessions may have changed while it waited.

    def check(self, login: LoginState) -> None:
        """No module has seen this request. A refusal leaves a resumed login waiting."""

    def authorise(self, login: LoginState) -> None:
        """The stack has passed."""

    def confirm(self, login: LoginState) -> None:
        """The modules are about to make changes that cannot be undone."""

    def admit(self, login: LoginState) -> None:
        """No module can refuse the login any more."""

    # These are called from the phases that belong to the modules.

    def requires(self, login: LoginState, step: Step) -> str | None:
        """Return a reason to run this step although its condition does not hold, or None."""
        return None

    def exempts(self, login: LoginState, step: Step) -> str | None:
        """Return a reason to skip this second factor, or None. `requires` overrules it."""
        return None

    def prerequisites(self, login: LoginState, factor: Step | None) -> Sequence[Step]:
        """Return the steps that must run out of turn, and not fail, before this second factor.

        `factor` is None once the stack has passed, if it has a second factor.
        """
        return ()

    def before_login(self, login: LoginState, step: Step) -> None:
        """A module is about to run. An error fails that module instead.

        This is called only if the module has `needs`, or a user has been verified.
        """

    def before_wait(self, login: LoginState, question: Question | None) -> None:
        """The login is about to pause, or to call its handler. For `ask`, `question` is None."""

    def after_wait(self, login: LoginState) -> None:
        """The handler has returned. After a pause, the first call is to `check` instead."""

    def before_answer(self, login: LoginState, question: Question) -> None:
        """A module is about to get a new answer. An error withholds it, and fails that module."""

    def after_call(self, login: LoginState, step: Step, outcome: Outcome) -> Outcome:
        """A call that can ask questions has ended. Return its outcome, or an error in its place."""
        return outcome

    def after_commit(self, login: LoginState) -> None:
        """The commit has passed. Unlike `confirm`, this is not repeated after a pause."""

    def stop(self, login: LoginState, error: BaseException) -> None:
        """A question, a refusal or an interrupt has stopped the login. Every policy is told."""
