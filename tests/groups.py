"""Modules for the tests of groups, which note each call that they get."""

import attrs

import loginmod
import loginmod.authoring

#: Each call, as a module's name and the method.
calls = []


class Noting:
    """Grants a role and a principal named after the entry, and notes the calls."""

    def note(self, method):
        calls.append((self.options.name, method))

    def grant(self, user):
        self.shared_state.publish(user.adding(roles=[self.options.name]))
        self.subject.principals.add(self.options.name)
        self.shared_state.setdefault("seen", []).append(self.options.name)
        return True

    def commit(self):
        self.note("commit")
        if self.options.vetoes and self.login_passed:
            raise loginmod.AccessDeniedError("vetoed")
        return self.login_passed

    def abort(self):
        self.note("abort")
        return True

    def after_success(self):
        self.note("after_success")

    def logout(self):
        self.note("logout")
        return True


@attrs.frozen
class PlayerOptions:
    name: str
    #: "pass", "ignore", "fail" or "outage".
    does: str = "pass"
    verifies: bool = False
    asks: bool = False
    vetoes: bool = False
    #: With one, a refusal is about a user whom this directory has or lacks.
    directory: loginmod.Directory | None = attrs.field(
        default=None, metadata=loginmod.authoring.EXPLICIT_ONLY
    )


class Player(Noting, loginmod.LoginModule):
    Options = PlayerOptions

    @classmethod
    def declare(cls, options):
        return loginmod.Traits(proves_identity=options.verifies)

    def login(self):
        options = self.options
        if not getattr(self, "entered", False):
            self.entered = True
            self.note("login")
        if options.asks and ask(self) != "right":
            raise loginmod.BadCredentialsError
        if options.does == "fail":
            raise loginmod.BadCredentialsError
        if options.does == "outage":
            raise loginmod.DirectoryUnavailableError
        user = loginmod.Identity("john") if options.verifies else self.shared_state.identity
        return options.does == "pass" and (user is None or self.grant(user))


class Factor(Noting, loginmod.SecondFactor):
    @attrs.frozen
    class Options:
        name: str
        held: bool = True
        vetoes: bool = False
        allow_unenrolled: bool = False
        exempt: frozenset[str] = frozenset(["system"])

    asked = 0

    @classmethod
    def is_enrolled(cls, options, user):
        return options.held

    def verify(self, user):
        self.asked += 1
        if self.asked == 1:
            self.note("login")
        return ask(self) == "right" and self.grant(user)


class OtherFactor(Factor):
    pass


def ask(module):
    name = module.options.name
    return module.challenge(name, word=loginmod.Callback(name, secret=True))["word"]


def entry(cls, name, flag=None, when=None, **options):
    more = {key: value for key, value in {"flag": flag, "when": when}.items() if value}
    return {"module": f"{__name__}:{cls.__name__}", "options": {"name": name, **options}} | more


def player(name, does="pass", flag=None, **options):
    return entry(Player, name, flag, does=does, **options)


def verifier(name, does="pass", flag=None, **options):
    return player(name, does, flag, verifies=True, **options)


def calls_to(name):
    return [method for called, method in calls if called == name]
