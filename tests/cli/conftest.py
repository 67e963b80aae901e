import json
import shlex

import pytest
from click.testing import CliRunner

from loginmod.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command line in the test's folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LOGINMOD_CONFIG", raising=False)

    def run(line, typed=None, code=0):
        result = CliRunner().invoke(main, shlex.split(line), typed, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in line else result.output

    return run
