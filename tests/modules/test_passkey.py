import json
import sqlite3

import attrs
import pytest
from click.testing import CliRunner

import loginmod
from loginmod.cli import main
from tests.authenticator import ORIGIN, Authenticator, factor, passwordless
from tests.support import DATA, in_parallel, outcome, people, typed

BOTH = ["password", passwordless(), factor()]


@pytest.fixture
def node(manage, tmp_path):
    """Each call gives another node over the same users and store."""

    def node(*modules, url=f"sqlite:///{tmp_path}/users.db", store=None, **others):
        directories = {"local": {"type": "sql", "url": url}, **others}
        store = store or {"url": f"sqlite:///{tmp_path}/state.db"}
        manager = manage(*modules or BOTH, directories=directories, store=store)
        manager.users, manager.passkeys = manager.security.users(), manager.security.passkeys()
        manager.account = manager.security.directory("local").lookup
        for name in ("john", "mary"):
            if not manager.account(name):
                manager.users.add(name, "secret")
        return manager

    return node


def device_of(manager, user="john", **more):
    device = Authenticator(**more)
    device.register(manager.passkeys, manager.account(user))
    return device


def question(manager, credentials=None):
    with pytest.raises(loginmod.InputRequiredError) as asked:
        manager.login(credentials or typed(), resumable=True)
    return asked.value


def answer(manager, asked, device):
    return manager.resume(asked.ticket, {"passkey": device(asked.fields["passkey"])})


def reason(function, *arguments):
    with pytest.raises(loginmod.LoginError) as caught:
        function(*arguments)
    return caught.value.reason


def alone(manager, device):
    return manager.login(device.credentials(manager.passkeys))


def test_both_uses_on_two_nodes_of_each_database(node, database_url):
    one, two = node(url=database_url), node(url=database_url)
    device = Authenticator(step=1)
    field = one.passkeys.begin_registration(john := one.account("john"))
    made = two.passkeys.finish_registration(john, device(field), " Clé 🔑 ")
    assert answer(two, question(one), device).identity.user_id == "john"
    session = two.login(device.credentials(one.passkeys))
    assert (session.identity.user_id, session.via) == ("john", "passkey")
    [kept] = one.passkeys.list("JOHN")
    assert (kept.id, kept.name, kept.sign_count) == (made.id, "Clé 🔑", 3)
    assert kept.last_used_at
    assert one.passkeys.list() == [kept]
    one.users.remove("john")
    assert two.passkeys.list() == []


def test_a_challenge_works_once_across_nodes(node):
    nodes = [node(), node()]
    device = device_of(nodes[0])
    credentials = device.credentials(nodes[0].passkeys)
    results = in_parallel(lambda each: outcome(each.login, credentials), nodes * 3)
    assert sorted(results) == ["BadCredentialsError"] * 5 + ["ok"]

    asked = question(nodes[0])
    given = {"passkey": device(asked.fields["passkey"])}
    nodes[1].resume(asked.ticket, given)
    assert outcome(nodes[0].resume, asked.ticket, given) == "SessionEndedError"
    assert "not expected challenge" in reason(nodes[0].resume, question(nodes[0]).ticket, given)
    as_whole_login = loginmod.PasskeyCredentials(given["passkey"])
    assert "unknown, expired or used" in reason(nodes[0].login, as_whole_login)


def test_a_ceremony_may_take_the_five_minutes_that_webauthn_recommends(node, clock):
    manager = node()
    device, asked = device_of(manager), question(manager)
    credentials = device.credentials(manager.passkeys)
    assert json.loads(asked.fields["passkey"].options)["timeout"] == 300_000
    # The user was slow to press the button, too.
    clock(590)
    assert outcome(manager.login, credentials) == outcome(answer, manager, asked, device) == "ok"


def test_challenges_expire(node, clock):
    manager = node()
    device, john = device_of(manager), manager.account("john")
    credentials, asked = device.credentials(manager.passkeys), question(manager)
    response = Authenticator()(manager.passkeys.begin_registration(john))
    clock(601)
    assert "expired" in reason(manager.login, credentials)
    assert outcome(answer, manager, asked, device) == "SessionEndedError"
    assert "expired" in reason(manager.passkeys.finish_registration, john, response)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"origin": "https://evil.example.org"}, "Unexpected client data origin"),
        ({"count": 0}, "sign count of 1 was not greater"),
        ({"count": 0, "step": 0}, "sign count of 0 was not greater"),
        ({"key": Authenticator().key}, "Could not verify"),
        ({"handle": "AAAA"}, "does not name its owner"),
        ({"client_extras": {"crossOrigin": True}}, "frame of another site"),
    ],
)
def test_a_wrong_answer_is_refused_in_both_uses(node, change, why):
    manager = node()
    device = device_of(manager, step=5)
    for use in (lambda: alone(manager, device), lambda: answer(manager, question(manager), device)):
        vars(device).update({"step": 1} | change)
        assert why in reason(use)


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", "{", "[" * 9000, "x" * 20_000, "\ud800", None, '{"id": 1}']
)
def test_a_malformed_answer_is_a_plain_refusal(node, text):
    manager = node()
    john = manager.account("john")
    assert outcome(manager.login, loginmod.PasskeyCredentials(text)) == "BadCredentialsError"
    manager.passkeys.begin_registration(john)
    assert outcome(manager.passkeys.finish_registration, john, text) == "BadCredentialsError"


def test_another_users_passkey_is_a_wrong_answer_and_the_right_one_may_follow(node):
    manager = node()
    johns, marys, asked = device_of(manager), device_of(manager, "mary"), question(manager)
    assert outcome(answer, manager, asked, marys) == "WrongAnswerError"
    assert answer(manager, asked, johns).identity.user_id == "john"


def test_the_whole_login_needs_user_verification_then_and_at_registration(node):
    manager = node()
    device = device_of(manager)
    device.verifies = False
    assert "User verification is required" in reason(alone, manager, device)
    plain_key = device_of(manager, verifies=False)
    assert answer(manager, question(manager), plain_key)
    plain_key.verifies = True
    assert "registered without user verification" in reason(alone, manager, plain_key)
    strict = node(passwordless())
    assert outcome(device_of, strict, verifies=False) == "BadCredentialsError"


def test_the_account_is_looked_up(node):
    manager = node("password", passwordless(url="sqlite:///keys.db"))
    device = device_of(manager)
    manager.users.set_enabled("john", False)
    assert outcome(alone, manager, device) == "AccountDisabledError"
    # This node's stack does not know the table, so the passkey outlives its account.
    manager.users.set_enabled("john", True)
    unaware = node(passwordless(url="sqlite:///other.db"))
    unaware.users.remove("john")
    assert "no longer has" in reason(alone, manager, device)
    unaware.users.add("john", "secret")
    assert "earlier account" in reason(alone, manager, device)
    assert manager.passkeys.accepted_for(manager.account("john")) == []


def test_only_the_modules_directory_signs_in(node):
    url = "sqlite:///keys.db"
    manager = node(passwordless(url=url), **people())
    device = Authenticator()
    device.register(manager.passkeys, manager.security.directory("people").lookup("john"))
    assert "not for directory 'local'" in reason(alone, manager, device)
    assert manager.passkeys.list(manager.account("john")) == []
    entries = [
        passwordless(url=url, directory=name) | {"flag": "optional"} for name in ("local", "people")
    ]
    assert alone(node(*entries, **people()), device).identity.directory == "people"


def test_a_renamed_account_is_still_asked(node):
    manager = node()
    device = device_of(manager)
    renamed = attrs.evolve(manager.account("john"), user_id="jack")
    field = manager.passkeys.factor_field(manager.passkeys.accepted_for(renamed))
    manager.passkeys.check_factor(field, device(field), renamed)
    assert [each.user.user_id for each in manager.passkeys.list()] == ["jack"]


class LetsJohnIn(loginmod.LoginModule):
    def login(self):
        self.shared_state.publish(loginmod.Identity("john"))
        return True


def test_passkey_credentials_that_nobody_checked_do_not_skip_the_factor(node):
    manager = node(passwordless() | {"flag": "optional"}, f"{__name__}:LetsJohnIn", factor())
    device_of(manager)
    assert outcome(manager.login, loginmod.PasskeyCredentials("{}")) == "InputRequiredError"


def test_unenrolled_users_exemptions_and_entry_points_that_cannot_ask(node):
    assert outcome(node().login, typed()) == "AccessDeniedError"
    assert outcome(node("password", factor(enroll=True)).login, typed()) == "InputRequiredError"
    manager = node("password", "remember-me", "trusted", factor(allow_unenrolled=True))
    token = manager.login(typed(), remember=True).remember_token
    device_of(manager)
    assert outcome(manager.login, typed()) == "InputRequiredError"
    assert outcome(manager.login, loginmod.RememberMeCredentials(token)) == "ok"
    trusted = loginmod.TrustedCredentials("john")
    assert outcome(manager.login, trusted) == "InputRequiredError"
    assert outcome(node("trusted", factor(exempt=["trusted"])).login, trusted) == "ok"


def test_totp_can_exempt_a_passkey_login(node):
    manager = node(passwordless(), "totp")
    device = device_of(manager)
    assert outcome(alone, manager, device) == "AccessDeniedError"
    assert alone(node(passwordless(), {"module": "totp", "options": {"exempt": "passkey"}}), device)


def test_enrolment_counts_only_if_the_login_commits(node):
    vetoed, device = node("password", factor(enroll=True), "tests.support:Veto"), Authenticator()
    assert outcome(answer, vetoed, question(vetoed), device) == "AccessDeniedError"
    assert vetoed.passkeys.list() == []
    manager = node("password", factor(enroll=True))
    first, late = question(manager), question(manager)
    assert first.title == "Set up a passkey"
    assert answer(manager, first, device)
    # A login that began before the user enrolled cannot add a second passkey.
    assert outcome(answer, manager, late, Authenticator()) == "InputRequiredError"
    assert answer(manager, question(manager), device)
    assert len(manager.passkeys.list()) == 1


class Terms(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        return bool(self.challenge("Terms", agree=loginmod.ConfirmationCallback("I agree")))


def test_an_enrolment_that_is_overtaken_at_a_later_question_is_refused(node):
    manager = node("password", factor(enroll=True), f"{__name__}:Terms")
    with pytest.raises(loginmod.InputRequiredError) as terms:
        answer(manager, question(manager), Authenticator())
    assert manager.passkeys.list() == []
    kept = Authenticator().register(manager.passkeys, manager.account("john"))
    assert "enrolled in passkey" in reason(manager.resume, terms.value.ticket, {"agree": "yes"})
    assert manager.passkeys.list() == [kept]


def test_so_is_one_that_is_overtaken_just_before_its_commit(node, monkeypatch):
    manager, kept = node("password", factor(enroll=True), f"{__name__}:Terms"), []

    def overtake(_):
        kept.append(Authenticator().register(manager.passkeys, manager.account("john")))
        return True

    monkeypatch.setattr(Terms, "login", overtake)
    assert "another passkey" in reason(answer, manager, question(manager), Authenticator())
    assert manager.passkeys.list() == kept


def test_what_the_account_page_may_do(node):
    manager = node()
    passkeys, john, mary = manager.passkeys, manager.account("john"), manager.account("mary")
    response = (device := Authenticator())(passkeys.begin_registration(john))
    assert "expired or is used up" in reason(passkeys.finish_registration, mary, response)
    with pytest.raises(ValueError, match="the passkey's name"):
        passkeys.finish_registration(john, response, " ")
    made = passkeys.finish_registration(john, response)
    assert "expired or is used up" in reason(passkeys.finish_registration, john, response)
    assert "registered already" in reason(device.register, passkeys, mary)
    assert "origin" in reason(Authenticator("https://example.com").register, passkeys, mary)
    assert not passkeys.remove(made.id, mary)
    assert not passkeys.remove(made.id, loginmod.Identity("john"))
    limited = attrs.evolve(john, role_limit=[])
    assert outcome(passkeys.remove, made.id, limited) == "AccessDeniedError"
    assert outcome(passkeys.begin_registration, limited) == "AccessDeniedError"
    assert passkeys.remove(made.id, john)
    assert "has been removed" in reason(alone, manager, device)
    for _ in range(20):
        device_of(manager)
    assert len({each.user_handle for each in passkeys.list(john)}) == 1
    with pytest.raises(ValueError, match="has 20 passkeys"):
        passkeys.begin_registration(john)


def test_the_commands(node, tmp_path):
    def run(*words, **more):
        return CliRunner().invoke(main, ["-c", str(tmp_path / "security.yaml"), *words], **more)

    device_of(node())
    [listed] = json.loads(run("passkeys", "list", "john", "--json").stdout)["passkeys"]
    assert listed["id"] in run("passkeys", "list").output
    assert listed["directory"] == "local"
    refused = run("login", "john", input="secret\n")
    assert refused.exit_code == 1
    assert "only in a browser" in refused.output
    assert [run("passkeys", "remove", listed["id"]).exit_code for _ in "12"] == [0, 1]
    assert run("passkeys", "list").output == "no passkeys\n"


def test_check_finds_nothing_wrong(node, tmp_path):
    node("password", passwordless() | {"flag": "optional"}, factor())
    report = loginmod.check(tmp_path / "security.yaml", connect=True)
    assert list(report.findings) == []
    assert report.ways["main"]["password"] == ["password (local) + passkey"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": []}, "at least one origin"),
        ({"origins": "http://example.org"}, "only over https"),
        ({"origins": "https://192.0.2.1"}, "with a host name"),
        ({"origins": "https://example.org/app"}, "no path"),
        ({"origins": [ORIGIN, "https://example.com"]}, "'rp_id' must be"),
        ({"rp_id": "org"}, "'rp_id' must be"),
        ({"rp_id": "ample.org"}, "'rp_id' must be"),
        ({"enroll": True, "allow_unenrolled": True}, "only one of"),
        ({"url": "sqlite://"}, "durable database"),
    ],
)
def test_bad_options(node, options, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        node("password", factor(**options))


def test_several_origins_share_one_relying_party(node):
    origins = ["https://WWW.example.org:443/", "https://app.example.org:8443"]
    manager = node(passwordless(origins, rp_id="example.org"))
    device = device_of(manager, origin="https://www.example.org")
    device.origin = origins[1]
    assert alone(manager, device).identity.user_id == "john"


def test_version_1_of_the_table_opens(manage, tmp_path):
    dump = (DATA / "passkeys-v1.sql").read_text()
    database = sqlite3.connect(tmp_path / "keys.db")
    database.executescript(dump)
    database.close()
    manager = manage(passwordless(url="sqlite:///keys.db"))
    manager.passkeys = manager.security.passkeys()
    [kept] = manager.passkeys.list()
    device = Authenticator.restored(dump.split("\n")[0].split()[-1], kept)
    assert alone(manager, device).identity.user_id == "john"
