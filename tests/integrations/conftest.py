import collections
import contextlib

import pytest
import yaml

import loginmod
from tests.own_modules import noted, own
from tests.servers.ldap import OpenLDAP, group, person
from tests.web.sites import Visitor

STAFF = ["john", "ada", "leaver", "mover", "sam", "guessed", "twice", "admin"]


@pytest.fixture(scope="module")
def ldap():
    people = [person(name) for name in [*STAFF, "outsider"]]
    mary = person("mary", displayName="Mary Major", mail="mary@example.org")
    groups = [group("staff", "mary", *STAFF), group("admins", "mary", "mover", "sam")]
    with OpenLDAP([*people, mary, *groups]) as server:
        yield server


class Company:
    """A file that products share, and this process as one more node that reads it.

    Sam is in both directories. The one in `local` has the password "local", and no roles.
    """

    def __init__(self, folder, ldap, *more_modules, **domain):
        self.ldap, self.file, self._phases = ldap, folder / "security.yaml", folder / "phases"
        either = [
            {"module": "password", "flag": "sufficient", "options": {"directory": name}}
            for name in ("company", "local")
        ]
        app = {"module": "totp", "options": {"allow_unenrolled": True, "url": "sqlite:///totp.db"}}
        modules = [{"stack": either}, own("PhasesById", file=self._phases), app, *more_modules]
        config = {
            "edition": 2,
            "directories": {
                "company": ldap.options(),
                "local": {"type": "sql", "url": "sqlite:///users.db"},
            },
            "store": {"url": "sqlite:///state.db"},
            "domains": {"main": {"modules": modules, **domain}},
        }
        self.file.write_text(yaml.safe_dump(config))
        self.security = loginmod.load(self.file)
        self.security.users("local").add("sam", "local")
        self.manager = loginmod.AuthenticationManager(self.security, "main")

    def close(self):
        self.security.close()

    def unfinished(self):
        """The logins that have not been aborted or logged out exactly once."""
        calls = [line.split() for line in noted(self._phases)]
        ends = collections.Counter(login for phase, login in calls if phase in ("abort", "logout"))
        return [login for phase, login in calls if phase == "login" and ends[login] != 1]


@pytest.fixture(scope="module")
def company_of(ldap, tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def company_of(*modules, **domain):
            made = Company(tmp_path_factory.mktemp("company"), ldap, *modules, **domain)
            return stack.enter_context(contextlib.closing(made))

        yield company_of


@pytest.fixture
def visitor():
    with contextlib.ExitStack() as stack:

        def visitor(url, **more):
            made = stack.enter_context(Visitor(url, **more))
            made.another = lambda **more: visitor(url, **more)
            return made

        yield visitor
