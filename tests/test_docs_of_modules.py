"""What the pages for module authors draw or list, compared with what the code does."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

import loginmod
from loginmod.contracts.module import LATE_HOOKS
from loginmod.testing import ContractError, check_module
from loginmod.web.filter.json_api import describe
from loginmod.web.languages.language import ENGLISH
from tests.examples import documented
from tests.support import ROOT

DIAGRAM = ElementTree.parse(ROOT / "docs" / "login.svg").getroot()
JOHN = loginmod.PasswordCredentials("john", "secret")


def names(part):
    """The methods and events in a part of the diagram, from the top down."""
    texts = sorted(part.iterfind(".//*[@class='name']"), key=lambda text: int(text.get("y")))
    return [text.text for text in texts]


def with_arrow(kind):
    boxes = DIAGRAM.find("*[@id='success']")
    return [n for box in boxes if box.find(f"*[@class='{kind}']") is not None for n in names(box)]


SUCCESS, REFUSAL = (names(DIAGRAM.find(f"*[@id='{path}']")) for path in ("success", "refusal"))


class Recording:
    """A manager whose module, check and listener record their calls. One may refuse or ask."""

    current = None

    def __init__(self, security):
        self.calls, self.with_session = [], []
        self.refuses_in = self.asks_in = None
        self.manager = loginmod.AuthenticationManager(security, "portal")
        self.manager.add_listener(lambda event: self.note(type(event).__name__))

    def note(self, name, module=None):
        self.calls.append(name)
        if self.manager.sessions():
            self.with_session.append(name)
        if name == self.refuses_in:
            self.refuses_in = None
            raise loginmod.AccessDeniedError
        if name == self.asks_in:
            module.challenge("Go on?", yes=loginmod.ConfirmationCallback("Yes"))


def recorded(name, result=None):
    def method(self, *_arguments):
        Recording.current.note(name, self)
        return result

    return method


class Module(loginmod.LoginModule):
    proves_identity = False
    login = recorded("login()", True)
    commit = recorded("commit()", True)
    abort = recorded("abort()", True)
    before_commit = recorded("before_commit()")
    before_success = recorded("before_success()")
    after_success = recorded("after_success()")


class Check(loginmod.Check):
    before = recorded("before()")
    after = recorded("after()")
    finish = recorded("finish()")


@pytest.fixture
def recording(monkeypatch):
    local = {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {"password": "secret"}}}
    portal = {"modules": ["password", f"{__name__}:Module"], "checks": [f"{__name__}:Check"]}
    config = {"edition": 2, "directories": {"local": local}, "domains": {"portal": portal}}
    with loginmod.load(config) as security:
        monkeypatch.setattr(Recording, "current", Recording(security))
        yield Recording.current


def test_a_login_takes_the_steps_of_the_diagram_in_its_order(recording):
    recording.manager.login(JOHN)
    assert recording.calls == SUCCESS
    heights = {each.text: each.get("y") for each in DIAGRAM.find("*[@id='success']").iter()}
    below = [name for name in SUCCESS if int(heights[name]) > int(heights["The session starts"])]
    assert recording.with_session == below


@pytest.mark.parametrize("step", with_arrow("refuses"))
def test_a_refusal_takes_the_path_of_the_diagram(recording, step):
    recording.refuses_in = step
    with pytest.raises(loginmod.AccessDeniedError):
        recording.manager.login(JOHN)
    # A check that has begun always finishes.
    taken = SUCCESS[: SUCCESS.index("finish()" if step == "login()" else step) + 1]
    path = REFUSAL if "before()" in taken else REFUSAL[1:]
    assert recording.calls == taken + [name for name in path if name not in taken]


@pytest.mark.parametrize("step", [name for name in SUCCESS if name not in with_arrow("refuses")])
def test_a_step_without_a_red_arrow_cannot_refuse(recording, step):
    recording.refuses_in = step
    recording.manager.login(JOHN)
    assert recording.calls == SUCCESS


@pytest.mark.parametrize("step", with_arrow("asks"))
def test_an_answer_runs_the_checks_and_the_method_that_asked_again(recording, step):
    recording.asks_in = step
    with pytest.raises(loginmod.InputRequiredError) as question:
        recording.manager.login(JOHN, resumable=True)
    assert not set(REFUSAL) & set(recording.calls)
    recording.calls.clear()
    recording.manager.resume(question.value.ticket, {"yes": "yes"})
    again = ["before()", "finish()", "after()", *SUCCESS[SUCCESS.index(step) :]]
    assert recording.calls == [name for name in SUCCESS if name in again]


def test_the_diagram_marks_every_method_that_may_ask():
    assert with_arrow("asks") == [f"{name}()" for name in ("login", *LATE_HOOKS)]


def test_the_guide_quotes_what_check_module_says_without_abort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, scope = (ROOT / "docs" / "first-module.md").read_text(), {"__name__": __name__}
    exec(re.findall(r"(?s)```python\n(# licence\.py\n.*?)```", page)[-1], scope)
    exec(documented("first-module.md", "seats.py").replace("from licence", "#"), scope)
    del scope["Seat"].abort
    with pytest.raises(ContractError) as faults:
        check_module(scope["Seat"], {"role": "staff"}, state=lambda: sorted(Path().glob("*.seat")))
    assert f"```text\n{str(faults.value).strip().splitlines()[0]}\n```" in page


def field_rows():
    page = (ROOT / "docs" / "questions.md").read_text()
    return re.findall(r"(?m)^\| `(\w*Callback)\((.*?)\)` \|.*\| (.*) \|$", page)


def test_the_table_of_fields_has_every_public_callback():
    public = {name for name in loginmod.__all__ if name.endswith("Callback")}
    assert {name for name, _, _ in field_rows()} == public


def test_the_table_of_fields_gives_each_its_kind():
    given = {"prompt": "Any", "choices": ["one"], "options": "{}", "secret=True": True}
    for name, arguments, kind in field_rows():
        if name != "DisplayCallback":
            values = [given[each] for each in arguments.split(", ") if each]
            assert kind == f"`{describe(getattr(loginmod, name)(*values), ENGLISH)['kind']}`"
