"""The package knows a module by what it declares, so a copy or subclass of a built-in works."""

import ast
import importlib.util
import sys
from pathlib import Path

import attrs
import pytest
from click.testing import CliRunner

import loginmod
from loginmod.cli import main
from loginmod.modules import BUILT_IN
from tests.own_modules import noted, own
from tests.support import ROOT, code, outcome, typed

PACKAGE = ROOT / "loginmod"


def source_of(name):
    return Path(importlib.util.find_spec(BUILT_IN[name].partition(":")[0]).origin).read_text()


def test_nothing_finds_a_module_by_its_name():
    found = []
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                texts = {side.value for side in sides if isinstance(side, ast.Constant)}
                names = [side for side in sides if getattr(side, "attr", None) == "name"]
                found += [f"{file}:{node.lineno}"] * bool(names and texts & BUILT_IN.keys())
    # The importer writes YAML, and so works with names.
    assert [place for place in found if "importer" not in place] == []


@pytest.fixture(params=["copy", "subclass", "delegate"])
def twin(request, tmp_path, monkeypatch):
    """Gives the entry for a built-in's twin, in a file beside the configuration."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def twin(name, **options):
        path, cls = BUILT_IN[name].split(":")
        sources = {
            "copy": source_of(name).replace(f"class {cls}(", "class Twin("),
            "subclass": f"from {path} import {cls}\nclass Twin({cls}): pass",
            "delegate": "import loginmod\nclass Twin(loginmod.DelegatingModule): pass",
        }
        file = f"{request.param}_of_{cls.lower()}"
        (tmp_path / f"{file}.py").write_text(sources[request.param])
        more = {"delegate": name} if request.param == "delegate" else {}
        return {"module": f"{file}:Twin", "options": options | more}

    return twin


def test_a_twin_of_remember_me_issues_and_takes_tokens(manage, twin, clock):
    manager = manage("password", twin("remember-me", lifetime=100))
    token = manager.login(typed(), remember=True).remember_token
    token = manager.login(loginmod.RememberMeCredentials(token)).remember_token
    clock(101)
    assert outcome(manager.login, loginmod.RememberMeCredentials(token)) == "BadCredentialsError"


def test_a_twin_of_totp_is_enrolled_unlocked_probed_and_forgotten(manage, twin, tmp_path):
    directories = {"local": {"type": "sql", "url": "sqlite:///users.db"}}
    manager = manage("password", twin("totp"), directories=directories)
    file, users = tmp_path / "security.yaml", manager.security.users()
    users.add("john", "secret")
    enrolled = CliRunner().invoke(main, ["totp", "enroll", "john", "-c", str(file)])
    secret = enrolled.output.split("secret: ")[1].split()[0]
    for n in range(10):
        outcome(manager.login, typed(code="x"), loginmod.Client(f"192.0.2.{n}"))
    assert outcome(manager.login, typed(code=code(secret))) == "AccountLockedError"
    manager.unlock("john")
    with pytest.raises(loginmod.CodeRequiredError) as asked:
        manager.login(typed(), resumable=True)
    assert manager.resume(asked.value.ticket, {"code": code(secret)}).identity.user_id == "john"
    assert len(loginmod.check(file, connect=True).connections) == 2
    users.remove("john")
    users.add("john", "secret")
    assert outcome(manager.login, typed()) == "AccessDeniedError"


class Curfew(loginmod.DelegatingModule):
    @attrs.frozen
    class Options:
        closed: bool = False

    def login(self):
        passed = super().login()
        if self.options.closed:
            raise loginmod.AccessDeniedError
        return passed


def test_a_delegating_module_keeps_its_own_options_and_passes_on_the_rest(manage, tmp_path):
    inner = own("Phases", file=tmp_path / "calls")
    options = {"delegate": inner["module"], **inner["options"]}
    for closed, calls in (
        (True, ["login", "commit"]),
        (False, ["login", "commit", "after_success"]),
    ):
        entry = {"module": f"{__name__}:Curfew", "options": options | {"Closed": closed}}
        manage("password", entry | {"flag": "optional"}).login(typed())
        assert noted(tmp_path / "calls")[-len(calls) :] == calls


def test_a_delegating_module_without_a_delegate_does_not_load(manage):
    with pytest.raises(loginmod.ConfigError, match="the option 'delegate' is missing"):
        manage("password", f"{__name__}:Curfew")
