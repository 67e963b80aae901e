"""Modules such as a user would write, and the outside world that they talk to."""

import collections
import secrets
from urllib.parse import urlencode

import loginmod
from loginmod.directories.sql.directory import SqlDirectory


class Outside:
    """What both nodes can reach, and what outlives their restarts."""

    def __init__(self):
        #: The people of the model, by the role that each of them alone has.
        self.people = {}
        #: The names of the directories that are down.
        self.down = set()
        #: The answer to each push that was sent: True, False, or None while there is none.
        self.pushes = []
        #: The unused codes of the other site, and the person for whom each was made.
        self.site_codes = {}
        #: What the recorder is to do in the next login, such as "ask in before_commit".
        self.trouble = None
        #: The commits, aborts and logouts, by the recorder's name and the login's id.
        self.calls = collections.defaultdict(list)

    def person(self, user):
        """Tell namesakes apart. An identity with the roles of two people is an error."""
        [person] = [self.people[role] for role in user.roles if role in self.people]
        return person


outside = Outside()


class FlakyDirectory(SqlDirectory):
    def _accounts(self, username, *, with_password):
        if self.name in outside.down:
            raise loginmod.DirectoryUnavailableError(f"{self.name} is down")
        return super()._accounts(username, with_password=with_password)


class OwnFactor(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return cls.__name__.lower() in outside.person(user).own_factors


class Pin(OwnFactor):
    def verify(self, user):
        answer = self.challenge("Your PIN", code=loginmod.CodeCallback())["code"]
        return answer == outside.person(user).pin


class Push(OwnFactor):
    number = None

    def verify(self, user):
        if self.number is None and self.can_challenge:
            self.number = len(outside.pushes)
            outside.pushes.append(None)
        if self.number is None or outside.pushes[self.number] is None:
            self.wait(f"Approve push {self.number}", seconds=0)
        return outside.pushes[self.number]


class Redirect(OwnFactor):
    def verify(self, user):
        # A login through the manager has no `return_url`.
        back = self.return_url if self.client.user_agent else "https://program.test/?back"
        query = self.redirect(f"https://other.test/?{urlencode({'back': back})}")
        return outside.site_codes.pop(query.get("code"), None) is outside.person(user)


class Recorder(loginmod.LoginModule):
    """Notes its commits, aborts and logouts. The one named "main" also makes trouble."""

    proves_identity = False
    trouble = None

    def _step(self, name):
        if self.trouble == f"ask in {name}" and self.can_challenge:
            agree = loginmod.ConfirmationCallback("I agree")
            if not self.challenge("Terms of use", agree=agree)["agree"]:
                raise loginmod.AccessDeniedError("the terms were declined")
        if self.trouble == f"refuse in {name}":
            raise loginmod.AccessDeniedError(f"refused in {name}")
        if self.trouble == f"crash in {name}":
            raise RuntimeError(f"crashed in {name}")
        return True

    def _noted(self, name):
        outside.calls[self.options["name"], self.login_id].append(name)
        return self._step(name)

    def login(self):
        if self.options["name"] == "main" and not self.trouble:
            self.trouble = outside.trouble or "none"
        return self._step("login")

    def before_commit(self):
        self._step("before_commit")

    def commit(self):
        return self._noted("commit")

    def before_success(self):
        self._step("before_success")

    def after_success(self):
        self._step("after_success")

    def abort(self):
        return self._noted("abort")

    def logout(self):
        return self._noted("logout")


def new_site_code(person):
    outside.site_codes[code := secrets.token_hex(8)] = person
    return code
