"""The loop, with no manager around it: its phases, its results, and what the policies see."""

import json
import random

import pytest

import loginmod
from loginmod.engine.conversation import Conversation
from loginmod.engine.policy import Policy
from loginmod.engine.run import Ask, Done, LoginRun, Refused, WaitReason
from loginmod.engine.state import LoginState, Phase, Status
from loginmod.pausing import saving
from tests.support import Stack, module, raises, typed, verifies

RIGHT = {"pin": "2468"}


def begin(domain, **conversation):
    state = LoginState(domain, "1", loginmod.Subject(), typed())
    state.conversation = Conversation(**conversation or {"can_pause": True})
    return LoginRun(state)


def resumed(run, answers):
    """The waiting login as another process would have it."""
    saved, _ = saving.save(run, {})
    run = begin(run.state.domain)
    saving.restore(run, json.loads(json.dumps(saved)), {})
    run.answer(answers)
    return run


def calls(run):
    return " ".join(f"{call.phase}{call.position}" for call in run.calls.trace.calls)


def statuses(run):
    return [step.status for step in run.state.steps]


def asks_for_pin(self):
    if self.challenge("PIN", pin=loginmod.CodeCallback()) != RIGHT:
        raise loginmod.BadCredentialsError


PIN = module(lambda self: asks_for_pin(self) or True, proves_identity=False)
VETO = module(commit=raises(loginmod.AccessDeniedError()), proves_identity=False)


class Watcher(Policy):
    def __init__(self, refuses_in=None):
        self.seen, self.refuses_in = [], refuses_in

    def check(self, login):
        self.seen.append(login.phase)
        if login.phase is self.refuses_in:
            raise loginmod.AccessDeniedError

    authorise = confirm = admit = after_commit = check

    def stop(self, login, error):
        self.seen.append(f"stop in {login.phase.name}")


def test_a_login_that_pauses_gets_a_wrong_answer_and_fails_in_commit():
    run = begin(Stack(verifies("john"), PIN, VETO)._domain("main"))
    assert run.advance([]).why is WaitReason.NEW_QUESTION
    assert (run.state.phase, calls(run)) == (Phase.WAITING, "login0 login1")
    assert statuses(run) == [Status.PASSED, Status.STARTED, Status.PENDING]

    run = resumed(run, {"pin": "0"})
    assert run.advance([]).why is WaitReason.ANSWER_FAILED
    assert (run.state.phase, calls(run)) == (Phase.WAITING, "login1")
    assert run.state.steps[1].replies == ()

    run, watcher = resumed(run, RIGHT), Watcher()
    assert isinstance(run.advance([watcher]), Refused)
    assert calls(run) == "login1 login2 commit0 commit1 commit2 abort0 abort1 abort2"
    assert statuses(run) == [Status.PASSED, Status.PASSED, Status.COMMIT_FAILED]
    assert watcher.seen == [Phase.CHECK, Phase.AUTHORISE, "stop in COMMIT"]
    assert (run.state.phase, run.state.subject) == (Phase.ABORTED, loginmod.Subject())
    assert list(run.state.secrets()) == []


POLICY_PHASES = [Phase.CHECK, Phase.AUTHORISE, Phase.COMMIT, Phase.CONFIRM, Phase.ADMIT]


@pytest.mark.parametrize("phase", POLICY_PHASES)
def test_a_policy_may_refuse_in_each_of_its_phases_and_the_others_are_told(phase):
    run, later = begin(Stack(verifies("john"))._domain("main")), Watcher()
    assert isinstance(run.advance([Watcher(refuses_in=phase), later]), Refused)
    assert later.seen == [*POLICY_PHASES[: POLICY_PHASES.index(phase)], f"stop in {phase.name}"]
    assert calls(run).endswith("abort0")
    assert run.state.subject == loginmod.Subject()


def test_a_refusal_in_check_leaves_a_resumed_login_waiting():
    run = begin(Stack(verifies("john"), PIN)._domain("main"))
    run.advance([])
    run = resumed(run, RIGHT)
    assert run.advance([Watcher(refuses_in=Phase.CHECK)]).why is WaitReason.ANSWER_NOT_TRIED
    assert (run.state.phase, calls(run)) == (Phase.WAITING, "")


def test_after_a_pause_the_policies_are_asked_again_but_the_commit_is_not_repeated():
    run = begin(Stack(verifies("john", before_success=asks_for_pin))._domain("main"))
    run.advance([])
    run, watcher = resumed(run, RIGHT), Watcher()
    assert run.advance([watcher]) == Done(loginmod.Identity("john"))
    assert watcher.seen == [Phase.CHECK, Phase.AUTHORISE, Phase.CONFIRM, Phase.ADMIT]
    assert (calls(run), run.state.subject.logins) == ("", {"main": "1"})


def random_module(rng, number):
    def login(self):
        if asks:
            asks_for_pin(self)
        self.shared_state.publish(loginmod.Identity("john", roles=[str(number)]))
        self.subject.principals.add(loginmod.Principal(str(number)))
        return result()

    asks, members = rng.random() < 0.5, {}
    # After a PIN, False would be a wrong answer, and the question would be asked for ever.
    result = rng.choice([lambda: True] * 4 + [lambda: asks, lambda: 1 / 0])
    for name in ("before_commit", "before_success"):
        if rng.random() < 0.3:
            members[name] = asks_for_pin
    if rng.random() < 0.2:
        members["commit"] = raises(loginmod.AccessDeniedError())
    return rng.choice(["required", "requisite", "sufficient", "optional"]), module(login, **members)


def test_pauses_and_wrong_answers_do_not_change_how_a_login_ends():
    rng, ends = random.Random(25), set()
    for _ in range(500):
        modules = [random_module(rng, number) for number in range(rng.randint(1, 4))]
        domain = Stack(*modules)._domain("main")
        direct = begin(domain, handler=lambda _: RIGHT["pin"])
        expected, run = direct.advance([]), begin(domain)
        while isinstance(result := run.advance([]), Ask):
            # After a wrong answer to an optional module, the login may succeed without it.
            pause = run.state.pause
            may_err = (
                pause.phase is not Phase.LOGIN or run.state.steps[pause.position].slot.must_pass
            )
            run = resumed(run, {"pin": "0"} if may_err and rng.random() < 0.3 else RIGHT)
        assert (type(result), run.state.subject) == (type(expected), direct.state.subject)
        assert statuses(run) == statuses(direct)
        ends.add(run.state.phase)
    assert ends == {Phase.DONE, Phase.ABORTED}
