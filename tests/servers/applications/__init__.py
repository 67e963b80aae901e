"""Other applications that keep users in SQL, each in a process of its own.

They need other versions of SQLAlchemy and passlib than loginmod's tests do, so `make servers`
installs them in `.servers/applications`. Each script here defines functions that the tests call.
"""

import json
import subprocess
from pathlib import Path

from tests.servers.process import External, unavailable
from tests.support import ROOT

INSTALLED = ROOT / ".servers" / "applications"


class Application(External):
    def __init__(self, name):
        if not (INSTALLED / "contents").exists():
            unavailable("the other applications are missing: run `make servers`")
        here = Path(__file__).parent
        self._command = [INSTALLED / "bin" / "python", here / "serve.py", f"with_{name}"]

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(self._command, text=True, **pipes)
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.communicate()

    def call(self, function, *arguments):
        print(json.dumps([function, *arguments]), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, "the application has crashed: see its traceback"
        return json.loads(answer)
