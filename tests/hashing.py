"""Watching, and holding up, the computing of password hashes."""

import contextlib
import threading

import argon2
import yaml

from loginmod.directories import hashes
from loginmod.directories.hashes import queue

PASSWORD = "a long and unusual phrase"


def quick_hash(password):
    return argon2.PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(password)


def directory(folder, **options):
    """A `directories` section with john, who has an argon2 hash."""
    users = {"john": {"password": quick_hash(PASSWORD)}}
    (folder / "users.yaml").write_text(yaml.safe_dump({"version": 1, "users": users}))
    return {"local": {"type": "file", "path": "users.yaml"} | options}


def waiting():
    return queue.waiting()


@contextlib.contextmanager
def all_places_taken():
    with contextlib.ExitStack() as places:
        for _ in range(queue.cores()):
            places.enter_context(queue.turn("bcrypt", 0))
        yield


def hashes_started(monkeypatch, before_each=lambda: None):
    """Return a list that grows by one item whenever a hash starts."""
    started, read = [], hashes.read

    def watched(scheme, text):
        def check(secret):
            started.append(scheme)
            before_each()
            return read(scheme, text)(secret) if text != hashes.DECOY else False

        return check

    monkeypatch.setattr(hashes, "read", watched)
    return started


@contextlib.contextmanager
def hashes_held(monkeypatch):
    """Like `hashes_started`. No hash ends before the block does."""
    released = threading.Event()
    monkeypatch.setattr(queue, "MAX_WAIT_SECONDS", 120)
    try:
        yield hashes_started(monkeypatch, released.wait)
    finally:
        released.set()
