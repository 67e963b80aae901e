"""Superset needs SQLAlchemy 1.4, so the tests of what we keep in databases also run on that."""

import os
import subprocess
import sys

import pytest
import sqlalchemy as sa

import loginmod
from tests.servers.products import OldSQLAlchemy
from tests.support import ROOT

TESTS = (
    "tests/accounts/test_enrolments.py",
    "tests/database/test_schema.py",
    "tests/directories/test_sql.py::TestOwnSchema",
    "tests/stores/test_contract.py",
    "tests/test_stored_formats.py",
)


def test_the_tables_and_the_store_work_on_version_1_4(tmp_path):
    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": OldSQLAlchemy().path}
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr
        return done.stdout

    assert python("-c", "import sqlalchemy; print(sqlalchemy.__version__)").startswith("1.4.")
    only_sql = "-k", "not redis and not sentinel and not cluster and not memory"
    python("-m", "pytest", "-q", "-pno:cacheprovider", f"--basetemp={tmp_path}", *only_sql, *TESTS)


def test_a_version_that_miscounts_inserted_rows_is_refused(stack, monkeypatch):
    monkeypatch.setattr(sa, "__version__", "2.0.29")
    with pytest.raises(loginmod.ConfigError, match=r"SQLAlchemy 2\.0\.29 is too old"):
        stack("password", store={"url": "sqlite:///state.db"})


def test_version_1_4_does_not_take_part_of_a_password_for_the_host(stack, monkeypatch):
    monkeypatch.setattr(sa, "__version__", "1.4.54")
    with pytest.raises(loginmod.ConfigError, match="as %40"):
        stack("password", store={"url": "postgresql://u:a@tail?end=x@127.0.0.1/d"})
