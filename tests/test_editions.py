"""Each row of the table of editions, with and without the key."""

import re

import attrs
import pytest
import yaml

import loginmod
from loginmod.model.edition import Edition
from tests.own_modules import Helper
from tests.passwords import question
from tests.support import ROOT, code, context, enrol, outcome, people, typed

TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
ENROLLING = {"module": "totp", "options": {"url": "sqlite:///totp.db", "enroll": True}}
OPTIONAL = {"flag": "optional"}


@pytest.fixture(params=[False, True], ids=["without the key", "edition 2"])
def safer(request):
    return request.param


@pytest.fixture
def configured(stack, safer):
    def configured(*modules, **more):
        modules = [f"{__name__}:{m.__name__}" if isinstance(m, type) else m for m in modules]
        return stack(*modules, **more, **({"edition": 2} if safer else {}))

    return configured


def managed(security):
    return loginmod.AuthenticationManager(security, "main")


def test_the_manual_has_a_row_for_each_difference():
    page = (ROOT / "docs" / "configuration.md").read_text()
    rows = re.findall(r"(?m)^\| ", re.search(r"(?s)## Editions(.*?)\n## ", page)[1])
    # One is the heading, and `context_runs_checks` takes two.
    assert len(rows) - 2 == len(attrs.fields(Edition))


def test_every_example_has_the_key():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    texts = [b for page in pages for b in re.findall(r"(?s)```yaml\n(.*?)```", page.read_text())]
    files = [*(ROOT / "config").glob("*.yaml"), ROOT / "loginmod" / "cli" / "starter.yaml"]
    found = [yaml.load(text, yaml.BaseLoader) for text in (*texts, *(f.read_text() for f in files))]
    assert {each.get("edition") for each in found if "domains" in each} == {"2"}


@pytest.mark.parametrize("value", [3, "two", None, [2]])
def test_another_edition_does_not_load(stack, value):
    with pytest.raises(loginmod.ConfigError, match="edition: "):
        stack("password", edition=value)


def test_a_context_runs_the_checks_or_warns_once(configured, safer, caplog):
    deny = {"checks": [{"check": "access", "options": {"deny": ["user:john"]}}]}
    security = configured("password", domain=deny)
    results = {outcome(context(security).login) for _ in range(3)}
    assert results == {"AccessDeniedError" if safer else "ok"}
    assert len([r for r in caplog.records if "edition: 2" in r.getMessage()]) == (not safer)


def test_a_context_locks_out_together_with_the_manager(configured, safer, caplog):
    security = configured("password")
    for _ in range(5):
        assert outcome(context(security, password="wrong").login) == "BadCredentialsError"
    locked = "AccountLockedError" if safer else "ok"
    assert outcome(context(security).login) == outcome(managed(security).login, typed()) == locked
    assert "edition" not in caplog.text


def test_a_context_with_only_a_handler_locks_one_name_and_asks_for_it_once(stack):
    security, asked = stack("password", edition=2), []

    def attempt(name, password):
        def handler(field):
            asked.append(field.prompt)
            return password if field.secret else name

        return outcome(loginmod.LoginContext(security, "main", callback_handler=handler).login)

    assert [attempt("mary", "x") for _ in range(6)][-1] == "AccountLockedError"
    asked.clear()
    assert (attempt("john", "secret"), asked) == ("ok", ["User name", "Password"])


class Audit(loginmod.LoginModule):
    def login(self):
        return True


def test_a_context_refuses_a_stack_that_verified_nobody(configured, safer):
    security = configured({"module": "password"} | OPTIONAL, Audit)
    assert (outcome(context(security, password="wrong").login) == "ok") == (not safer)


class ApiKey(loginmod.Credentials):
    pass


class ProgramsKey(ApiKey):
    interactive = False


class Badge(ApiKey):
    interactive = True


class TakesKeys(loginmod.LoginModule):
    accepts = (ApiKey,)

    @attrs.frozen
    class Options:
        directory: loginmod.Directory

    def login(self):
        self.shared_state.publish(self.options.directory.require("john"))
        return True


class SetsAPin(Helper):
    changes_credentials = True

    def login(self):
        return True


@pytest.mark.parametrize("kind", [ApiKey, ProgramsKey, Badge])
def test_only_a_person_is_proved_and_changes_credentials(configured, safer, kind):
    is_person = kind is Badge or (kind is ApiKey and not safer)
    enrolling = managed(configured(TakesKeys, ENROLLING))
    result = outcome(enrolling.login, kind(), resumable=True)
    assert result == ("InputRequiredError" if is_person else "AccessDeniedError")
    assert (outcome(managed(configured(TakesKeys, SetsAPin)).login, kind()) == "ok") == is_person
    security = configured(TakesKeys, directories={"own": {"type": "tests.passwords:Ageing"}})
    session = managed(security).login(kind())
    assert (session.proved_at is not None) == is_person
    assert security.passwords().can_change(session) == is_person


class AsksInClear(Helper):
    def login(self):
        return self.challenge("Your PIN", pin=loginmod.Callback("PIN"))["pin"] == "4711"


class AsksTheHandler(Helper):
    def login(self):
        return self.ask(loginmod.Callback("PIN")) == "4711"


class AsksForAPetsName(Helper):
    def login(self):
        return self.ask(loginmod.NameCallback("Your pet")) == "Rex"


class ComparesTheCode(Helper):
    def login(self):
        return self.credentials.code == "4711"


@pytest.mark.parametrize("cls", [AsksInClear, AsksTheHandler, AsksForAPetsName, ComparesTheCode])
def test_false_after_any_question_fails(configured, safer, cls):
    manager = managed(configured("password", cls))
    result = outcome(manager.login, typed(), callback_handler=lambda _: "0000")
    assert result == ("BadCredentialsError" if safer else "ok")


def test_and_is_asked_again_after_a_pause(stack):
    manager = managed(stack("password", f"{__name__}:AsksInClear", edition=2))
    ticket = question(manager).ticket
    assert outcome(manager.resume, ticket, {"pin": "0000"}) == "WrongAnswerError"
    assert manager.resume(ticket, {"pin": "4711"})


class Push(Helper):
    provides = ("second-factor",)

    @classmethod
    def is_enrolled(cls, options, user):
        return user.user_id == "john"

    def login(self):
        return False


def test_a_factor_that_the_user_has_must_pass(configured, safer):
    manager = managed(configured("password", Push, directories=people(mary=[])))
    assert outcome(manager.login, typed()) == ("BadCredentialsError" if safer else "ok")
    assert manager.login(typed("mary"))


class GrantsAnyway(Helper):
    def login(self):
        self.subject.principals.add("early")
        return False

    def commit(self):
        self.shared_state.identity = self.verified_identity().adding(roles=["admins"])
        self.subject.principals.add("late")
        return True


def test_an_ignored_module_grants_nothing(configured, safer):
    subject = context(configured("password", GrantsAnyway)).login()
    assert subject.identity.roles == ({"staff"} if safer else {"staff", "admins"})
    assert subject.principals == (set() if safer else {"early", "late"})


class NeedsAFactor(Helper):
    needs = ("second-factor",)

    def login(self):
        return True


def test_an_unmet_need_fails_unless_its_provider_is_exempt(configured, safer):
    security = configured("password", "system", TOTP | OPTIONAL, NeedsAFactor)
    manager, secret = managed(security), enrol(security)
    assert outcome(manager.login, typed(code="000000")) == (
        "BadCredentialsError" if safer else "ok"
    )
    assert manager.login(typed(code=code(secret))).second_factor
    assert manager.login(loginmod.SystemCredentials("john"))


def test_a_way_in_that_was_not_taken_waives_no_need(stack):
    options = {"origins": "https://example.org", "url": "sqlite:///keys.db", "passwordless": True}
    alone = {"module": "passkey", "options": options}
    security = stack("password", alone, f"{__name__}:NeedsAFactor", edition=2)
    assert outcome(managed(security).login, typed()) == "NoIdentityError"
