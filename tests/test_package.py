"""The source archive, and the wheel that is built from it."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile

import pytest

from tests.support import ROOT

PROJECT = [
    *(".ci", "config", "docs", "loginmod", "tests", "MANIFEST.in", "Makefile", "README.md"),
    *("mkdocs.yml", "pyproject.toml", "ruff.toml", "setup.cfg", "setup.py"),
]


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The names of the project's files, and the folder of what was built from a copy of them."""
    source, dist = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("dist")
    generated = shutil.ignore_patterns("__pycache__", ".*", "*.db", "*.db-*")
    for name in PROJECT:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=generated)
        else:
            shutil.copy(ROOT / name, source)
    files = files_in(source)
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", dist, source]
    subprocess.run(build, check=True, capture_output=True)
    return files, dist


def test_the_source_archive_has_the_whole_project(built):
    files, dist = built
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        assert files - {name.partition("/")[2] for name in archive.getnames()} == set()


def test_the_wheel_works_outside_the_checkout(built, tmp_path):
    (files, dist), site = built, tmp_path / "site"
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    installed = {name for name in files_in(site) if ".dist-info" not in name}
    assert installed == {name for name in files if name.startswith("loginmod/")}

    # -S keeps the editable install out of the way.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    for line in ("init", "users add john --password-stdin", "login john --password-stdin"):
        output = subprocess.check_output(
            [sys.executable, "-S", "-m", "loginmod", *line.split()],
            input=b"secret",
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": path},
        )
    assert b"logged in as john" in output
