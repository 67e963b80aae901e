"""Processes of this release and of earlier ones, whose code comes from the repository's history."""

import io
import subprocess
import sys
import tarfile

import httpx
import yaml

from tests.servers.process import Server, unavailable
from tests.support import ROOT, cheap_hash


class Node(Server):
    """Runs `node.py` on this release."""

    def prepare(self):
        self.code = self._code()
        self.environment = {"PYTHONPATH": str(self.code)}
        self.url = f"http://127.0.0.1:{self.port}"

    def _code(self):
        return ROOT

    def command(self):
        return [sys.executable, ROOT / "tests" / "drills" / "node.py", str(self.port)]

    def manage(self, *call):
        response = httpx.post(f"{self.url}/manage", json=call, trust_env=False, timeout=30)
        assert response.status_code == 200, self.log.read_text()[-2000:]
        return response.json()

    def load(self, config):
        assert self.manage("code_folder") == str(self.code)
        (self.folder / "security.yaml").write_text(yaml.safe_dump(config))
        self.manage("reload")

    def add_user(self, name, *groups, enrol=False):
        return self.manage("add_user", name, cheap_hash("secret"), groups, enrol)

    def loginmod(self, *arguments, **more):
        """Run the release's command, in a process of its own."""
        command = [sys.executable, "-m", "loginmod", *arguments]
        return subprocess.run(command, capture_output=True, text=True, **self._settings(), **more)


class OldNode(Node):
    """Runs `node.py` on 0.1.0."""

    commit = "781bf22"

    def _code(self):
        command = ["git", "archive", self.commit, "loginmod"]
        done = subprocess.run(command, cwd=ROOT, capture_output=True)
        if done.returncode:
            unavailable(f"this checkout lacks commit {self.commit}: run `git fetch --unshallow`")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(self.folder / "code", filter="data")
        return self.folder / "code"


class SecondNode(OldNode):
    """Runs `node.py` on 0.2.0."""

    commit = "92e7640"


def site(users_url, store, *more_modules, **totp):
    """A configuration that both releases can load, unless it is given new options."""
    second_factor = {"module": "totp", "options": {"allow_unenrolled": True, **totp}}
    remember = {"module": "remember-me", "options": {"grace": 0}}
    return {
        "directories": {"local": {"type": "sql", "url": users_url, "upgrade_hashes": False}},
        "store": store,
        "domains": {"main": {"modules": ["password", remember, second_factor, *more_modules]}},
        "web": {"chain": ["form", "remember-me"]},
    }
