"""Random stacks give the same outcome, identity and side effects at every entry point.

The yardstick is `manager.login` with a handler that answers on the spot or, for the entry points
that cannot ask, without one.
"""

import asyncio
import contextlib
import itertools
import json
import random

import attrs
import httpx
import pytest
import yaml
from click.testing import CliRunner
from django.test import override_settings

import loginmod
from loginmod.cli import main
from tests.support import code, enrol, typed
from tests.web import django_site, sites

#: What the modules and listeners of the running login have done.
journal = []
FLAGS = ["required", "required", "required", "requisite", "sufficient", "optional", "optional"]


class Actor(loginmod.LoginModule):
    """Does what its options say, with state in its attributes and in the shared state."""

    @attrs.frozen
    class Options:
        name: str
        verifies: bool
        login: str
        questions: int
        vetoes: bool

    entered = False

    @classmethod
    def declare(cls, options):
        return loginmod.Traits(proves_identity=options.verifies)

    def login(self):
        options = self.options
        if not self.entered:
            self.entered = True
            self.begin()
        for number in range(options.questions):
            answer = self.challenge(f"{options.name} {number}", word=loginmod.Callback("Word"))
            if answer["word"] != "right":
                raise loginmod.BadCredentialsError
        if options.login in ("fail", "outage"):
            raise {"fail": loginmod.LoginError, "outage": loginmod.DirectoryUnavailableError}[
                options.login
            ]
        return options.login == "pass"

    def begin(self):
        password = getattr(self.credentials, "password", "secret")
        journal.append((self.options.name, "login", password))
        self.shared_state.setdefault("seen", []).append(self.options.name)
        self.role = f"after-{len(self.shared_state['seen'])}"
        if self.options.verifies:
            if password != "secret":
                raise loginmod.BadCredentialsError
            self.shared_state.publish(loginmod.Identity("john", [self.options.name]))

    def commit(self):
        journal.append((self.options.name, "commit", self.login_passed))
        if self.options.vetoes:
            raise loginmod.AccessDeniedError
        if self.login_passed and self.shared_state.identity:
            self.shared_state.identity = self.shared_state.identity.adding(roles=[self.role])
        return self.login_passed

    def abort(self):
        journal.append((self.options.name, "abort", self.login_passed))
        return True

    def after_success(self):
        journal.append((self.options.name, "after_success", self.role))

    def logout(self):
        journal.append((self.options.name, "logout"))
        return True


class AsyncActor(Actor):
    async def login(self):
        await asyncio.sleep(0)
        return super().login()

    async def commit(self):
        await asyncio.sleep(0)
        return super().commit()

    async def abort(self):
        return super().abort()

    async def after_success(self):
        super().after_success()

    async def logout(self):
        return super().logout()


class Watcher(loginmod.Listener):
    def handle(self, event):
        if event.can_veto:
            journal.append((type(event).__name__, event.identity and event.identity.to_json()))


class Written(loginmod.testing.MemoryDirectory):
    def check_password(self, username, password):
        journal.append((self.name, "checked"))
        return super().check_password(username, password)

    def add_membership(self, user_id, membership):
        journal.append((self.name, "added", str(membership)))
        return True

    def remove_membership(self, user_id, membership):
        journal.append((self.name, "removed", str(membership)))
        return True


VERIFIERS = [
    ["password"],
    ["password", "trusted"],
    ["trusted", "password"],
    ["init-shared-state", "shared-state", "trusted"],
    [{"module": "sso-delegate", "options": {"delegate": "password"}}, "trusted"],
]
OTHERS = [
    {"module": "password", "options": {"directory": "other", "password_stacking": True}},
    {"module": "password", "options": {"directory": "other"}},
    {"module": "role-mapping", "options": {"mapping": {"staff": "editors"}, "replace": True}},
    "custom-membership",
    "identity-registering",
]
TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}


def random_stack(dice):
    def actor(number):
        options = {
            "name": f"actor{number}",
            "verifies": dice.random() < 0.3,
            "login": dice.choices(["pass", "ignore", "fail", "outage"], [12, 2, 1, 1])[0],
            "questions": dice.choice([0, 0, 1, 1, 2]),
            "vetoes": dice.random() < 0.1,
        }
        return {"module": f"{__name__}:{dice.choice(['Actor', 'AsyncActor'])}", "options": options}

    modules = [*dice.choice(VERIFIERS), *dice.sample(OTHERS, dice.randint(0, 2))]
    modules += [TOTP] * (dice.random() < 0.2)
    for number in range(dice.randint(1, 3)):
        modules.insert(dice.randint(0, len(modules)), actor(number))
    entries = [{"module": each} if isinstance(each, str) else each for each in modules]
    return [entry | {"flag": dice.choice(FLAGS)} for entry in entries]


def grouped(dice, entries):
    """Put runs of the entries into groups, and give the app another factor beside it."""
    entries = [
        {"one_of": [{"module": f"{__name__}:NobodysFactor"}, TOTP], "flag": each["flag"]}
        if each.get("module") == "totp"
        else each
        for each in entries
    ]
    for _ in range(dice.randint(1, 3)):
        start = dice.randrange(len(entries))
        end = dice.randint(start + 1, len(entries))
        group = {"stack": entries[start:end]}
        if any(each["module"] in ("password", "trusted") for each in modules_in([group])):
            other = {"module": "password", "options": {"directory": "other"}}
            group = dice.choice([group, {"one_of": [group, other]}, {"one_of": [other, group]}])
        entries[start:end] = [group | {"flag": dice.choice(FLAGS)}]
    return entries


def modules_in(entries):
    for entry in entries:
        members = entry.get("stack") or entry.get("one_of")
        yield from modules_in(members) if members else [entry]


class NobodysFactor(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return False

    def verify(self, user):
        return True


class Trial:
    """One stack on two nodes, and one user who knows the right answers."""

    def __init__(self, folder, modules, password, resources, issuer):
        users = {"john": {"password": "secret", "groups": ["staff"]}}
        others = {"john": {"password": "another", "groups": ["sales"]}}
        chain = [
            "api-token",
            "basic",
            {"plugin": "proxy-header", "options": {"header": "X-User"}},
            "form",
        ]
        chain.append({"plugin": "bearer", "options": {"issuer": issuer.url, "audience": "api"}})
        tokens = {
            "module": "api-token",
            "flag": "optional",
            "options": {"url": "sqlite:///state.db"},
        }
        configuration = {
            "directories": {
                "people": {"type": f"{__name__}:Written", "users": users},
                "other": {"type": f"{__name__}:Written", "users": others},
            },
            "store": {"url": "sqlite:///state.db"},
            "domains": {
                "main": {
                    "directory": "people",
                    "modules": [tokens, *modules],
                    "listeners": [f"{__name__}:Watcher"],
                    "checks": [{"check": "brute-force", "options": {"max_failures": 100}}],
                }
            },
            "web": {"chain": chain, "trusted_proxies": ["127.0.0.1"]},
        }
        self.file, self.password = folder / "security.yaml", password
        self.file.write_text(yaml.safe_dump(configuration))
        self.nodes = [resources.enter_context(loginmod.load(self.file)) for _ in range(2)]
        self.managers = [loginmod.AuthenticationManager(node, "main") for node in self.nodes]
        self.issuer, self.token = (
            issuer,
            self.nodes[0].tokens().create("john", directory="people").token,
        )
        self.has_totp = any(entry["module"] == "totp" for entry in modules_in(modules))
        self.secret = enrol(self.nodes[0]) if self.has_totp else None

    def answer(self, callback):
        return code(self.secret) if isinstance(callback, loginmod.CodeCallback) else "right"

    def visitor(self, apps=None):
        apps = itertools.cycle(
            apps or [loginmod.web.WSGIMiddleware(sites.wsgi, n) for n in self.nodes]
        )
        transport = httpx.WSGITransport(lambda *request: next(apps)(*request))
        return sites.Visitor("http://site.test", transport=transport)

    def through(self, entry_point, clock):
        """The identity or None, and the journal up to the end of the logout."""
        clock(30)  # A one-time code works once.
        journal.clear()
        try:
            identity = entry_point(self)
        except loginmod.LoginError:
            identity = None
        for session in self.managers[1].sessions():
            self.managers[1].revoke(session)
        return identity, list(journal)


def seen(identity):
    return identity.user_id, sorted(identity.roles)


def seen_by_application(response):
    page = response.json() if response.status_code == 200 else {"user": None}
    return page["user"] and (page["user"], page["roles"])


def on_the_spot(trial):
    credentials = typed(password=trial.password)
    return seen(trial.managers[0].login(credentials, callback_handler=trial.answer).identity)


def resumed(trial):
    managers = itertools.cycle(trial.managers)
    try:
        return seen(next(managers).login(typed(password=trial.password), resumable=True).identity)
    except loginmod.InputRequiredError as error:
        question = error
    while True:
        answers = {name: trial.answer(field) for name, field in question.fields.items()}
        try:
            return seen(next(managers).resume(question.ticket, answers).identity)
        except loginmod.InputRequiredError as error:
            if isinstance(error, loginmod.WrongAnswerError):
                raise
            question = error


def json_login(trial):
    with trial.visitor() as visitor:
        given = {"username": "john", "password": trial.password}
        reply = visitor.post("/login", json=given).json()
        while "fields" in reply and not reply["wrong_answer"]:
            answers = {"word": "right", "code": trial.secret and code(trial.secret)}
            reply = visitor.post(reply["action"], json=answers).json()
        return (reply["user_id"], reply["roles"]) if "user_id" in reply else None


def django_middleware(trial):
    from django.contrib.auth.models import User

    with django_site.configured(trial.nodes[0]):
        try:
            return form(trial, [django_site.handler("wsgi")])
        finally:
            User.objects.all().delete()


def form(trial, apps=None):
    with trial.visitor(apps) as visitor:
        page = visitor.sign_in(password=trial.password)
        while page.url.path == "/login/code" and page.status_code == 200:
            page = visitor.submit(page, word="right", code=trial.secret and code(trial.secret))
        return seen_by_application(page)


def command_line(trial):
    codes = [code(trial.secret)] if trial.has_totp else []
    lines = "\n".join([trial.password, *codes, *["right"] * 6])
    arguments = ["login", "john", "--password-stdin", "--json", "-c", str(trial.file)]
    result = json.loads(CliRunner().invoke(main, arguments, lines, catch_exceptions=False).stdout)
    return None if "error" in result else (result["user_id"], result["roles"])


def unasked(trial):
    return seen(trial.managers[0].login(typed(password=trial.password)).identity)


def basic(trial):
    with trial.visitor() as visitor:
        return seen_by_application(visitor.get("/", auth=("john", trial.password)))


def django_backend(trial):
    from django.core.exceptions import ValidationError

    from loginmod.web.django import Backend

    settings = override_settings(LOGINMOD={"security": trial.nodes[0], "domain": "main"})
    with settings, contextlib.suppress(ValidationError):
        if user := Backend().authenticate(None, "john", trial.password):
            result = user.username, sorted(group.name for group in user.groups.all())
            user.delete()
            return result
    return None


def trusted(trial):
    return seen(trial.managers[0].login(loginmod.TrustedCredentials("john")).identity)


def proxy_header(trial):
    with trial.visitor() as visitor:
        return seen_by_application(visitor.get("/", headers={"X-User": "john"}))


def with_bearer(trial, token):
    with trial.visitor() as visitor:
        return seen_by_application(visitor.get("/", headers=sites.bearer(token)))


def access_token(trial):
    return with_bearer(trial, trial.issuer.token())


def presented_token(trial):
    return seen(trial.managers[0].login(loginmod.ApiTokenCredentials(trial.token)).identity)


def api_token(trial):
    return with_bearer(trial, trial.token)


PAUSING = resumed, form, json_login, django_middleware
ENTRY_POINTS = {
    on_the_spot: [*PAUSING, command_line],
    presented_token: [api_token],
    unasked: [basic, django_backend],
    trusted: [proxy_header, access_token],
}


def question_stays_open(modules):
    """A module that fails after its answer is asked again, where the spot refuses at once."""
    scripts = [entry.get("options", {}) for entry in modules_in(modules)]
    return any(each.get("questions") and each["login"] in ("fail", "outage") for each in scripts)


@pytest.mark.usefixtures("django_project")
@pytest.mark.parametrize(("seed", "has_groups"), [(seed, seed >= 4) for seed in range(7)])
def test_every_entry_point_agrees_with_the_manager(seed, has_groups, tmp_path, clock, issuer):
    dice, admitted = random.Random(seed), set()
    for number in range(25):
        modules, password = random_stack(dice), dice.choice(["secret"] * 4 + ["another", "wrong"])
        modules = grouped(dice, modules) if has_groups else modules
        (folder := tmp_path / str(number)).mkdir()
        with contextlib.ExitStack() as resources:
            trial = Trial(folder, modules, password, resources, issuer)
            for yardstick, entry_points in ENTRY_POINTS.items():
                identity, effects = trial.through(yardstick, clock)
                admitted.add((yardstick, identity is not None))
                for entry_point in entry_points:
                    found, found_effects = trial.through(entry_point, clock)
                    case = entry_point.__name__, password, yaml.safe_dump(modules)
                    assert found == identity, case
                    if entry_point in PAUSING and not found and question_stays_open(modules):
                        # Abort it now, so that the sweeper does not write in the next journal.
                        clock(301)
                        trial.managers[0].end_expired()
                    else:
                        assert found_effects == effects, case
    assert len(admitted) == 2 * len(ENTRY_POINTS), "each yardstick must both admit and refuse"


class ReturnsTheComparison(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        field = loginmod.Callback("Word", secret=True)
        return self.challenge("Your word", word=field)["word"] == self.options["word"]


@pytest.mark.usefixtures("django_project")
@pytest.mark.parametrize("word", ["right", "another"])
def test_no_entry_point_takes_false_after_a_secret_for_a_pass(word, tmp_path, clock, issuer):
    asker = {"module": f"{__name__}:ReturnsTheComparison", "options": {"word": word}}
    modules = [{"module": "password"}, {"module": "trusted"}, asker]
    entry_points = [*ENTRY_POINTS, *itertools.chain(*ENTRY_POINTS.values())]
    admitted = set()
    for entry_point in entry_points:
        # A new trial for each, so that the wrong answers add up to no lock.
        (folder := tmp_path / entry_point.__name__).mkdir()
        with contextlib.ExitStack() as resources:
            if Trial(folder, modules, "secret", resources, issuer).through(entry_point, clock)[0]:
                admitted.add(entry_point)
    assert admitted == ({on_the_spot, *ENTRY_POINTS[on_the_spot]} if word == "right" else set())
