"""A legacy table beside loginmod's own, for the tests of `provision`."""

import contextlib
import sqlite3

from tests.support import cheap_hash


def password(directory):
    return {"module": "password", "options": {"directory": directory}}


EITHER = {"one_of": [password("local"), password("legacy")]}
PROVISION = {"module": "provision", "options": {"directory": "local"}}
MOVE = {"module": "provision", "options": {"directory": "local", "password": True}}
ID = "6f1d2c3b-0000-4000-8000-00000000000"


class Legacy:
    """Has john and mary, who may also sign in with their mail addresses."""

    def __init__(self, folder, name="legacy", secret="secret"):
        self.file = folder / f"{name}.db"
        self.run("CREATE TABLE members (name, mail, hash, uuid, team)")
        for number, user in enumerate(("john", "mary")):
            row = user, f"{user}@example.org", cheap_hash(secret), f"{ID}{number}-{name}", "staff"
            self.run("INSERT INTO members VALUES (?, ?, ?, ?, ?)", *row)

    def run(self, sql, *values):
        with contextlib.closing(sqlite3.connect(self.file)) as connection, connection:
            connection.execute(sql, values)

    @property
    def section(self):
        return {
            "type": "sql",
            "url": f"sqlite:///{self.file}",
            "password_query": "SELECT name, hash, uuid AS stable_id FROM members "
            "WHERE name = :username OR mail = :username",
            "groups_query": "SELECT team FROM members WHERE name = :user_id",
        }
