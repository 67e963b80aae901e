"""An SQLite file that a process used before it forked."""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import threading

import pytest

import loginmod
from loginmod import Record, StoreUnavailableError
from loginmod.database import sqlite_files

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

RECORD = Record({}, 2e10)
LIST_KEYS = """
import sqlite3, sys
for (name,) in sqlite3.connect(sys.argv[1]).execute("SELECT name FROM loginmod_records"):
    print(name)
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "state.db"


def used(security):
    """Give the users and the store an idle connection each."""
    security.store.put("kind", "parent", RECORD)
    security.users().add("john", None)
    assert security.store.keys("kind") == ["parent"]
    return security


@pytest.fixture
def unused(stack, file):
    """Users and store are in one file."""
    url = f"sqlite:///{file}"
    directories = {"local": {"type": "sql", "url": url}}
    return stack("password", directories=directories, store={"url": url})


@pytest.fixture
def security(unused):
    return used(unused)


def keys_in(file):
    """Ask a new process, which shares no state of SQLite's with this one."""
    return set(subprocess.check_output([sys.executable, "-c", LIST_KEYS, file], text=True).split())


def in_child(work, fork=os.fork, meanwhile=lambda: None):
    """Return True if `work` succeeds in a forked process."""
    if (child := fork()) == 0:
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    meanwhile()
    return os.waitpid(child, 0)[1] == 0


def fork_without_hooks():
    """Fork as uWSGI does, without telling Python."""
    return ctypes.PyDLL(None).fork()


def write_in_a_child_and_close_in_its_parent(config, fork):
    security = used(loginmod.load(config))
    (has_read, say_read), (has_closed, say_closed) = os.pipe(), os.pipe()

    def child():
        try:
            assert security.store.get("kind", "parent")
        finally:
            os.write(say_read, b".")
        os.read(has_closed, 1)
        assert security.store.take("kind", "parent")
        security.store.put("kind", "child", RECORD)

    def parent():
        os.read(has_read, 1)
        security.close()
        os.write(say_closed, b".")

    assert in_child(child, fork, parent)


@pytest.mark.parametrize("fork", [os.fork, fork_without_hooks])
def test_a_childs_write_is_kept_after_its_parent_has_closed_the_file(unused, file, fork):
    # The parent is a new process. This one has other tests' threads, and after a fork without hooks
    # the child may wait for ever to hand one of them the interpreter's lock.
    parent = multiprocessing.get_context("spawn").Process(
        target=write_in_a_child_and_close_in_its_parent, args=[file.parent / "security.yaml", fork]
    )
    parent.start()
    parent.join()
    assert parent.exitcode == 0
    assert keys_in(file) == {"child"}


def test_a_fork_waits_for_the_calls_of_other_threads(security, file):
    stop, failures = threading.Event(), []

    def keep_writing():
        while not stop.is_set():
            try:
                security.store.put("kind", "parent", RECORD)
                security.directory("local").require("john")
            except Exception as error:
                failures.append(error)

    threads = [threading.Thread(target=keep_writing) for _ in range(4)]
    for thread in threads:
        thread.start()
    try:
        for n in range(10):
            assert in_child(lambda n=n: security.store.put("kind", str(n), RECORD))
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert (failures, keys_in(file)) == ([], {"parent", *map(str, range(10))})


def test_a_child_refuses_if_a_call_never_ended(security, monkeypatch):
    def child():
        with pytest.raises(StoreUnavailableError, match="forked while"):
            security.store.get("kind", "parent")

    monkeypatch.setattr(sqlite_files, "MAX_FORK_WAIT", 0.01)
    with sqlite_files.sqlite_files:
        assert in_child(child)
    assert security.store.get("kind", "parent")


def test_a_database_in_memory_outlives_a_fork(stack):
    users = stack("password", directories={"a": {"type": "sql", "url": "sqlite://"}}).users()
    users.add("john", None)
    assert in_child(lambda: None)
    assert "john" in users
