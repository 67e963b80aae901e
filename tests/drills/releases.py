"""Processes of this release and of earlier ones, whose code comes from the repository's history."""

import io
import subprocess
import sys
import tarfile

import httpx
import pytest
import yaml

from tests.servers.process import Server, unavailable
from tests.servers.sql import execute
from tests.support import ROOT, cheap_hash
from tests.web.sites import Visitor, bearer

COMMITS = {"0.1.0": "781bf22", "0.2.0": "92e7640"}

both_ways = pytest.mark.parametrize("direction", ["old to new", "new to old"])
#: For what does not depend on the kind of store.
one_store = pytest.mark.parametrize("shared", ["PostgreSQL"], indirect=True)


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
        # There is no TLS here, and loading the system's authorities would be most of each call.
        response = httpx.post(
            f"{self.url}/manage", json=call, trust_env=False, timeout=30, verify=False
        )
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
    """Runs `node.py` on an earlier release."""

    def __init__(self, release):
        super().__init__()
        self.commit = COMMITS[release]

    def _code(self):
        command = ["git", "archive", self.commit, "loginmod"]
        done = subprocess.run(command, cwd=ROOT, capture_output=True)
        if done.returncode:
            unavailable(f"this checkout lacks commit {self.commit}: run `git fetch --unshallow`")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(self.folder / "code", filter="data")
        return self.folder / "code"


class Browser(Visitor):
    """Sees one address, behind which a load balancer picks the node."""

    def __init__(self, **more):
        super().__init__("http://127.0.0.1", event_hooks={"request": [self._balance]}, **more)

    def _balance(self, request):
        request.url = request.url.copy_with(port=self._node.port)

    def at(self, node):
        self._node = node
        return self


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


def versions(url):
    query = "SELECT part, version FROM loginmod_versions WHERE part IN ('users', 'totp')"
    return dict(execute(url, query))


def tries(node, *credentials, **fields):
    """The user who is signed in after a login in a new browser, or else the page's status."""
    with Browser() as browser:
        status = browser.at(node).sign_in(*credentials, **fields).status_code
        user = browser.who()
        if user:
            browser.sign_out()
        return user or status


def user_of(token, node):
    with Browser() as script:
        response = script.at(node).get("/", headers=bearer(token))
    return response.json()["user"] if response.is_success else None


def asks_for_code(page):
    return page.url.path == "/login/code" and 'name="code"' in page.text
