"""A real server in a temporary folder, on loopback."""

import atexit
import contextlib
import glob
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.support import ROOT


def unavailable(why):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


def program(name, package):
    folders = [*glob.glob("/usr/lib/postgresql/*/bin"), os.environ["PATH"], "/usr/sbin"]
    found = shutil.which(name, path=os.pathsep.join(folders))
    return found or unavailable(f"{name} is not installed (Debian package: {package})")


def debian_file(pattern, package):
    """A file of a package that `make servers` has unpacked, or else that is installed."""
    for root in (ROOT / ".servers" / "debian", Path("/")):
        for found in (*root.glob(f"usr/{pattern}"), *root.glob(pattern)):
            return found
    return unavailable(f"{pattern} is missing (Debian package: {package}): run `make servers`")


def conda_program(name):
    """A program from conda-forge, which `make servers` has put in `.servers`."""
    found = ROOT / ".servers" / "conda" / "bin" / name
    return found if found.exists() else unavailable(f"{name} is missing: run `make servers`")


def free_port():
    """A port that refuses connections, and that the kernel gives to nobody else.

    A socket stays bound to the port, without listening, until the tests end. Linux then passes
    the port over for other programs' connections and `bind(0)`, even while its server restarts.
    The server can still listen there, since all of them set SO_REUSEADDR as this socket does.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    if sys.platform == "linux":
        atexit.register(holder.close)
    else:
        # Other systems would not let the server bind beside it.
        holder.close()
    return port


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


class External:
    """A server or browser that `make quick` does not install. See `tests/marking.py`."""

    #: True under `--quick`, where a test that escaped its mark must fail on every machine.
    forbidden = False

    def __new__(cls, *arguments, **more):
        if External.forbidden:
            pytest.fail(f"name {cls.__name__} in a fixture or in the test, so that it is marked")
        return super().__new__(cls)


class Process:
    """A program that listens on a port. Subclasses give `prepare()` and `command()`."""

    #: Who runs the server when the tests run as root.
    user = None
    stop_signal = signal.SIGTERM
    environment = {}

    def __init__(self):
        self.port = free_port()
        self.process = None

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="loginmod-"))
        self.log = self.folder / "server.log"
        try:
            if self.user and os.geteuid() == 0:
                shutil.chown(self.folder, self.user)
            self.prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _settings(self):
        user = self.user if os.geteuid() == 0 else None
        return {"cwd": self.folder, "user": user, "env": os.environ | self.environment}

    def prepare(self):
        pass

    def run(self, *command, **more):
        done = subprocess.run(command, capture_output=True, text=True, **self._settings(), **more)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command(),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._settings(),
            )

        def up():
            assert self.process.poll() is None, self.log.read_text()[-3000:]
            return self.ready()

        wait_for(up, type(self).__name__)

    def ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self, how=None):
        if self.process:
            with self.process:
                self.process.send_signal(how or self.stop_signal)
                try:
                    self.process.wait(20)
                except subprocess.TimeoutExpired:
                    self.process.kill()
            self.process = None

    @contextlib.contextmanager
    def stopped(self, how=None):
        self.stop(how)
        try:
            yield
        finally:
            self.start()

    def _family(self):
        # PostgreSQL's workers leave its process group, so each child is signalled by id.
        found = subprocess.run(["pgrep", "-P", str(self.process.pid)], capture_output=True)
        return [self.process.pid, *map(int, found.stdout.split())]

    @contextlib.contextmanager
    def killed(self):
        """As in a power cut, with all its children."""
        _send(signal.SIGSTOP, [self.process.pid])
        _send(signal.SIGKILL, self._family())
        with self.stopped():
            yield

    @contextlib.contextmanager
    def frozen(self):
        """The kernel still accepts connections, and nothing answers them."""
        _send(signal.SIGSTOP, ids := self._family())
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            _send(signal.SIGCONT, ids)


class Server(External, Process):
    pass


def _send(number, ids):
    for pid in ids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)
