"""Directories in which a name is not an account: two with a sam, and one that signs in by mail."""

import loginmod
from tests.passwords import LOCAL
from tests.servers.sql import execute
from tests.support import cheap_hash

TWO = LOCAL | {"company": {"type": "sql", "url": "sqlite:///company.db"}}
EITHER = [
    {"module": "password", "flag": "sufficient", "options": {"directory": name}} for name in TWO
]
TOKENS = {"module": "api-token", "flag": "sufficient", "options": {"url": "sqlite:///tokens.db"}}
APP = {"module": "totp", "options": {"allow_unenrolled": True, "url": "sqlite:///totp.db"}}
MAIL = "bob@example.org"

_COLUMNS = "SELECT id, hash, enabled FROM staff WHERE"
BY_MAIL = {
    "staff": {
        "type": "sql",
        "url": "sqlite:///staff.db",
        "password_query": f"{_COLUMNS} mail = lower(:username) OR id = :username",
        "update_password_query": "UPDATE staff SET hash = :new_hash"
        " WHERE id = :user_id AND hash = :old_hash",
        "upgrade_hashes": False,
    }
}


class Hasty(loginmod.Directory):
    """Finds bob by his id or his address, unless it is given an `error` to raise."""

    error = None

    def find_user(self, username):
        if self.error:
            raise self.error
        return loginmod.Identity("bob") if username in ("bob", MAIL) else None

    def check_password(self, username, password):
        if password != "secret" or not (user := self.find_user(username)):
            raise loginmod.BadCredentialsError
        return user


HASTY = {"hasty": {"type": f"{__name__}:Hasty"}}


def add_sams(security):
    """Each one's password is the name of their directory."""
    for name in TWO:
        security.users(name).add("sam", name)


def in_staff(folder, statement):
    execute(f"sqlite:///{folder}/staff.db", statement)


def create_staff(folder):
    """Create the table of `BY_MAIL`, with bob in it."""
    in_staff(folder, "CREATE TABLE staff (id, mail, hash, enabled)")
    in_staff(folder, f"INSERT INTO staff VALUES ('bob', '{MAIL}', '{cheap_hash('secret')}', 1)")
