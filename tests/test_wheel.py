import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

from tests.support import ROOT


def test_the_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "loginmod", source / "loginmod")
    for name in ("setup.py", "setup.cfg", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    files = [p for p in (ROOT / "loginmod").rglob("*.*") if "__pycache__" not in p.parts]
    assert [p for p in files if not (site / p.relative_to(ROOT)).exists()] == []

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
