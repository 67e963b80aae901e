"""A program loads only the parts that it uses."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import loginmod

HEAVY = {"sqlalchemy", "ldap3", "redis", "werkzeug", "jinja2", "cryptography", "loginmod.web"}


def loaded_by(program):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    return set(subprocess.check_output([sys.executable, "-c", report + program], text=True).split())


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import loginmod", {"attrs", "yaml", "loginmod.model"}),
        ("from loginmod import LoginModule", {"yaml", "asyncio", "loginmod.manager"}),
        ("from loginmod import load", {"click", "loginmod.analysis"}),
        ("from loginmod.cli import main; main(['--version'])", {"attrs", "yaml", "loginmod.model"}),
    ],
)
def test_what_is_not_used_is_not_imported(program, unwanted):
    loaded = loaded_by(program)
    assert "loginmod" in loaded
    assert loaded & (unwanted | HEAVY) == set()


def test_each_name_can_be_the_first_that_a_program_uses():
    """An import cycle shows only when it is entered from the wrong side."""
    for names in loginmod._NAMES_BY_MODULE.values():
        assert "loginmod" in loaded_by(f"from loginmod import {names[0]}")
    for name in loginmod._SUBMODULES:
        assert f"loginmod.{name}" in loaded_by(f"import loginmod; loginmod.{name}")


def test_type_checkers_see_the_same_names_as_programs():
    nodes = ast.walk(ast.parse(Path(loginmod.__file__).read_text()))
    declared = {
        node.module.removeprefix("loginmod."): [each.name for each in node.names]
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("loginmod.")
    }
    assert declared == loginmod._NAMES_BY_MODULE
    assert set(loginmod.__all__) <= set(dir(loginmod))
    with pytest.raises(AttributeError, match="has no attribute 'Securty'"):
        _ = loginmod.Securty


def test_a_thread_can_import_after_the_main_thread_has_ended():
    program = """
import threading, loginmod
def late():
    threading.main_thread().join()
    for name in (*loginmod.__all__, *loginmod._SUBMODULES):
        getattr(loginmod, name)
threading.Thread(target=late).start()
"""
    assert {"loginmod.web.asgi", "loginmod.testing"} <= loaded_by(program)


def test_checking_a_file_without_sql_does_not_import_sqlalchemy(tmp_path):
    (tmp_path / "users.properties").write_text("john=secret\n")
    config = tmp_path / "security.yaml"
    config.write_text(
        "directories: {people: {type: file, path: users.properties}}\n"
        "domains: {main: {modules: [password]}}\n"
    )
    loaded = loaded_by(f"import loginmod; loginmod.check({str(config)!r})")
    assert "loginmod.analysis.report" in loaded
    assert "sqlalchemy" not in loaded
