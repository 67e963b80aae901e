"""The pool for connections to an SQLite file."""

import os
import shutil
import time

from loginmod.database.idle import MAX_CONNECTION_AGE
from tests.passwords import LOCAL


def test_a_file_that_was_replaced_is_soon_read_anew(stack, tmp_path, monkeypatch):
    security = stack("password", directories=LOCAL)
    security.users().add("mary", None)
    shutil.copy(tmp_path / "users.db", tmp_path / "without-john.db")
    security.users().add("john", None)
    assert security.directory("local").lookup("john")
    os.replace(tmp_path / "without-john.db", tmp_path / "users.db")
    for name in ("time", "monotonic"):
        real = getattr(time, name)
        monkeypatch.setattr(time, name, lambda real=real: real() + MAX_CONNECTION_AGE + 1)
    assert security.directory("local").lookup("john") is None
    assert [user.user_id for user in security.users()] == ["mary"]
