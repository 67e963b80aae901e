import os
import re
import subprocess
import sys

from tests.support import ROOT

SAMPLE = """
import pytest
from tests.servers.process import External

class Database(External): pass

def helper(): return Database()

@pytest.fixture
def database(): return Database()

@pytest.fixture
def table(database): pass

@pytest.fixture(params=["tmp_path", "table"])
def either(request): return request.getfixturevalue(request.param)

def test_plain(): pass
def test_fixture(table): pass
def test_body(): Database()
def test_chosen(either): pass
def test_hidden(): helper()

@pytest.mark.parametrize("value", [Database, "database"], ids=["class", "word"])
def test_parameter(value): pass
"""


def test_quick_leaves_out_what_needs_a_server_and_fails_what_hides_one(tmp_path):
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    command = [sys.executable, "-m", "pytest", "-p", "tests.marking", "--quick", "-v"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_ADDOPTS": ""}
    output = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True
    ).stdout
    assert dict(re.findall(r"::test_(\S+) (PASSED|FAILED)", output)) == {
        "plain": "PASSED",
        "chosen[tmp_path]": "PASSED",
        "parameter[word]": "PASSED",
        "hidden": "FAILED",
    }
    assert "name Database in a fixture or in the test" in output
