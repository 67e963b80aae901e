"""argon2id under load: a burst of wrong passwords, and a client that repeats a right one."""

import base64
import logging
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import argon2
from werkzeug.test import create_environ

import loginmod
import loginmod.web
from tests.benchmarks.measure import Result, compare, faster
from tests.hashing import PASSWORD
from tests.support import in_parallel, typed

CONFIG = """
directories:
  local: {type: sql, url: "sqlite:///hashing.db"}
domains:
  main: {modules: [password]}
web:
  chain: [basic]
"""


def peak_mib():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def burst(file):
    """Return the MiB that 32 wrong passwords at once add to this process's peak."""
    logging.disable(logging.WARNING)
    with loginmod.load(file) as security:
        manager = loginmod.AuthenticationManager(security, "main")
        security.directory("local").lookup("john")
        before = peak_mib()
        errors = in_parallel(manager.login, (typed(f"user{n}", "wrong") for n in range(32)))
        assert all(isinstance(error, loginmod.BadCredentialsError) for error in errors), errors
        return peak_mib() - before


def basic_requests(security):
    def hello(environ, start_response):
        start_response("200 OK", [])
        return [environ["REMOTE_USER"].encode()]

    app = loginmod.web.WSGIMiddleware(hello, security)
    header = "Basic " + base64.b64encode(f"john:{PASSWORD}".encode()).decode()
    environ = create_environ("/", headers={"Authorization": header})

    def call(_):
        for _ in range(100):
            assert app(dict(environ), lambda *answer: None) == [b"john"]

    return call


def run(folder):
    (file := folder / "hashing.yaml").write_text(CONFIG)
    with loginmod.load(file) as security:
        security.users().add("john", PASSWORD, ["users", "staff", "sales"])
        stored = argon2.PasswordHasher().hash(PASSWORD)
        hundred, bare = compare(
            basic_requests(security),
            lambda _: argon2.PasswordHasher().verify(stored, PASSWORD),
            calls=1,
            rounds=21,
        )
    yield faster("A repeated Basic request", hundred / 100, "bare hash", bare, at_least=100)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as new_process:
        added = new_process.submit(burst, file).result()
    yield Result("32 wrong passwords at once", f"+{added:.0f} MiB", "", "", "< 300", added < 300)
