import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.groups import Factor, OtherFactor, entry
from tests.own_modules import own

USERS = {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {"password": "secret"}}}


def configure(folder, *modules):
    domains = {"main": {"modules": ["password", *modules]}}
    text = yaml.safe_dump({"directories": {"people": USERS}, "domains": domains})
    (folder / "security.yaml").write_text(text)


def test_any_question_is_prompted_for(run, tmp_path):
    configure(tmp_path, own("Terms"))
    output = run("login john", "secret\npurple\nred\n\ny\n")
    assert "Before you <b>start</b>\nYour team (red, blue & green)" in output
    assert "team: red" in output
    run("login john", "secret\nred\nJo\nn\n", code=1)


def test_lines_of_standard_input_answer_the_fields_in_order(run, tmp_path):
    configure(tmp_path, own("Terms"))
    assert "nickname: Jo" in run("login john --password-stdin", "secret\r\nred\r\nJo\r\nyes\r\n")
    refused = run("login john --password-stdin --json", "secret\n", code=1)
    assert refused["error"] == "InputRequiredError"


@pytest.mark.parametrize(
    "command", [[Path(sys.executable).with_name("loginmod")], [sys.executable, "-m", "loginmod"]]
)
def test_a_module_file_beside_the_configuration_is_found(command, tmp_path):
    (folder := tmp_path / "site").mkdir()
    configure(folder, "office:Office")
    (folder / "office.py").write_text(
        "import loginmod\nclass Office(loginmod.LoginModule):\n    def login(self): return False"
    )
    arguments = ["login", "john", "--password-stdin", "-c", "site/security.yaml"]
    output = subprocess.check_output([*command, *arguments], input=b"secret", cwd=tmp_path)
    assert output.startswith(b"logged in as john")


def test_an_empty_answer_moves_on_to_the_next_factor(run, tmp_path):
    configure(tmp_path, {"one_of": [entry(Factor, "First"), entry(OtherFactor, "Second")]})
    output = run("login john --explain", "secret\n\nright\n")
    assert "First (answer nothing to use tests.groups:OtherFactor instead)" in output
    assert re.search(r"(?m)^2\.2 +tests.groups:OtherFactor +one_of +login +passed", output)
    run("login john", "secret\nwrong\nright\n", code=1)
