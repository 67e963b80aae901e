"""Known secrets go in, with every logger at DEBUG, and must come out nowhere.

tests/web/ and tests/web/sso/ each have a test_secrets.py too.
"""

import base64
import logging
from urllib.parse import quote

import pytest

import loginmod
from loginmod.accounts.secret_keys import new_key
from tests.own_modules import Helper
from tests.passwords import CHANGING, LOCAL, NEW, OTHER, twice
from tests.servers.ldap import OpenLDAP, person
from tests.servers.redis import PASSWORD
from tests.servers.sql import execute
from tests.support import code, enrol, typed

RIGHT, WRONG, CLIENT_SECRET = "planted-right-pw", "planted-wrong-pw", "planted-client-secret"
HELD, ANSWER = "a-key-that-a-module-holds", "the-secret-answer"
SQLITE = {"url": "sqlite:///state.db"}


class Careless(Helper):
    accepts = (loginmod.PasswordCredentials,)

    def login(self):
        return bool(int(self.credentials.password))


class CarelessInside(Careless):
    def login(self):
        try:
            return super().login()
        except ValueError as error:
            raise RuntimeError("it is no number") from error


def careless(name="Careless"):
    return {"module": f"{__name__}:{name}", "flag": "optional"}


def kind(result):
    return type(result).__name__


@pytest.mark.parametrize("store", ["sqlite", "redis"])
def test_passwords_session_ids_and_remember_me_tokens(manage, redis, store, watch):
    watch.plant(RIGHT, WRONG, CLIENT_SECRET, PASSWORD, "reader-secret")
    with OpenLDAP([person("john", RIGHT)]) as ldap:
        manager = manage(
            {"module": "init-shared-state"},
            {"module": "shared-state", "flag": "optional"},
            {"module": "password", "flag": "optional", "options": {"directory": "company"}},
            careless(),
            {"module": "trusted-client", "options": {"secret": CLIENT_SECRET}},
            {"module": "totp", "options": {"allow_unenrolled": True}},
            *("remember-me", "identity-registering"),
            directories=LOCAL | {"company": ldap.options()},
            store={"url": f"{redis.url}/7"} if store == "redis" else SQLITE,
            listeners=[{"listener": "session-log", "options": {"url": "sqlite:///log.db"}}],
        )
        watch.follow(security := manager.security)
        security.users("local").add("mary", RIGHT)
        # Without `keys`, the second factor's secret has to be stored.
        app_secret = watch.plant(enrol(security, "mary"), but=["stored"])

        def attempt(credentials, **more):
            result = watch.call(
                manager.login, credentials, loginmod.Client("::1"), trace=[], **more
            )
            if isinstance(result, loginmod.Session):
                watch.plant(*filter(None, [result.id, result.remember_token]))
            return result

        token = attempt(typed("john", RIGHT), remember=True).remember_token
        vouched = loginmod.TrustedClientCredentials("mary", CLIENT_SECRET)
        assert attempt(loginmod.RememberMeCredentials(token)).id
        assert attempt(vouched, callback_handler=lambda _: code(app_secret)).id
        refused = [typed(name, WRONG) for name in ("john", "mary", "nobody")]
        refused += [
            typed("mary", RIGHT),
            loginmod.RememberMeCredentials(token[:-1] + "!"),
            loginmod.TrustedClientCredentials("mary", WRONG),
        ]
        assert "Session" not in [kind(attempt(each)) for each in refused]
        with ldap.stopped():
            assert kind(attempt(typed("john", RIGHT))) == "DirectoryUnavailableError"

    watch.saw("stored", *redis.dump(7))
    assert "wrong password for 'mary'" in watch.text("traces")
    assert "remember-me" in watch.text("stored")
    assert watch.leaks() == {}


@pytest.mark.parametrize("module", ["Careless", "CarelessInside"])
def test_the_traceback_of_a_refusal_has_no_password(manage, watch, module):
    watch.follow((manager := manage(careless(module) | {"flag": "required"}, "password")).security)
    error = watch.call(manager.login, typed(password=watch.plant(WRONG)), trace=[])
    assert f"{module}.login() raised" in error.reason
    assert watch.leaks() == {}


class Holds(Helper):
    """Keeps a secret in three ways, shows it, and asks for two more."""

    def login(self):
        self.key = self.shared_state["key"] = HELD
        self.subject.private_credentials.add(HELD)
        shown = loginmod.DisplayCallback("Your key", HELD)
        for title in ("First", "Second"):
            word = self.challenge(title, key=shown, word=loginmod.PasswordCallback())["word"]
            if word.endswith("crash"):
                int(word)
            if word != ANSWER:
                raise loginmod.BadCredentialsError
        return True


@pytest.mark.parametrize("ending", ["success", "crash", "expiry", "damage", "outage", "no pause"])
def test_tickets_and_what_a_paused_login_holds(manage, watch, clock, ending):
    watch.plant(RIGHT, WRONG, HELD, ANSWER)
    manager = manage("password", f"{__name__}:Holds", directories=LOCAL, store=SQLITE)
    store, pauses = manager.security.store, manager._realm.pauses
    watch.follow(manager.security)
    manager.security.users().add("john", RIGHT)

    def resume(ticket, word):
        return watch.call(manager.resume, ticket, {"word": word}, trace=[])

    asked = watch.call(
        manager.login, typed(password=RIGHT), trace=[], resumable=ending != "no pause"
    )
    assert asked.title == "First"
    if ending != "no pause":
        first = watch.plant(asked.ticket)
        assert kind(resume(first, WRONG)) == kind(resume(first, f"{WRONG}\0")) == "WrongAnswerError"
        second, word = watch.plant(resume(first, ANSWER).ticket), ANSWER
        assert kind(resume(first, ANSWER)) == "SessionEndedError"
        watch.saw("reprs", pauses.find(second))
        if ending == "crash":
            word = f"{WRONG} crash"
        elif ending == "expiry":
            clock(301)
            manager.end_expired()
        elif ending == "damage":
            record = store.get(pauses.kind, pauses.key(second))
            record.data["sealed"] = record.data["sealed"][:-8]
            store.put(pauses.kind, pauses.key(second), record)
        elif ending == "outage":
            execute(f"sqlite:///{watch.folder}/state.db", "DROP TABLE loginmod_records")
        assert (kind(resume(second, word)) == "Session") == (ending == "success")
        assert '"sealed"' in watch.text("stored")
    assert watch.leaks() == {}


def test_totp_secrets_their_keys_and_recovery_codes(manage, watch, clock):
    totp = {"module": "totp", "options": {"enroll": True, "keys": [watch.plant(new_key())]}}
    manager = manage("password", totp, directories=LOCAL, store=SQLITE)
    watch.follow(manager.security)
    manager.security.users().add("john", watch.plant(RIGHT))

    def begin():
        return watch.call(manager.login, typed(password=RIGHT), trace=[], resumable=True)

    def answer(asked, **answers):
        return watch.call(manager.resume, watch.plant(asked.ticket), answers, trace=[])

    spaced = (asked := begin()).shown["secret"].value
    secret = watch.plant(spaced.replace(" ", ""), spaced)
    assert kind(answer(asked, code=watch.plant("13572468"))) == "WrongAnswerError"
    saving = answer(asked, code=code(secret))
    codes = saving.shown["recovery_codes"].value.split()
    watch.plant(*codes, *(each.replace("-", "") for each in codes))
    assert answer(saving).id
    results = [answer(begin(), code=each) for each in (codes[0], codes[0], codes[1][:-1], codes[1])]
    assert list(map(kind, results)) == ["Session", *["WrongAnswerError"] * 2, "Session"]
    assert watch.leaks() == {}


def test_api_tokens(manage, watch, clock):
    manager = manage("password", "api-token", directories=LOCAL, store=SQLITE)
    watch.follow(manager.security)
    manager.security.users().add("john", None)
    tokens = manager.security.tokens()
    revoked, expiring = (watch.call(tokens.create, "john", days=1) for _ in "12")
    # A token starts with its id, which is public.
    watch.plant(*(each.token.rpartition(each.id)[2] for each in (revoked, expiring)))

    def attempt(text):
        return kind(watch.call(manager.login, loginmod.ApiTokenCredentials(text), trace=[]))

    assert attempt(revoked.token) == attempt(expiring.token) == "Session"
    watch.saw("reprs", tokens.list())
    tokens.revoke(revoked.id)
    damaged = [expiring.token[:-1], f"{expiring.token}\0", f"x{expiring.token}", revoked.token]
    assert "Session" not in list(map(attempt, damaged))
    clock(86401)
    assert attempt(expiring.token) != "Session"
    assert watch.leaks() == {}


def test_password_links_and_new_passwords(manage, watch):
    weak, third = "password1234567890", "nine herons fold the laundry"
    watch.plant(RIGHT, WRONG, NEW, OTHER, weak, third)
    web = {"chain": ["form", "password-link"], "public_url": "https://example.org"}
    manager = manage(CHANGING, directories=LOCAL, store=SQLITE, web=web)
    watch.follow(security := manager.security)
    security.users().add("john", RIGHT, must_change=True)
    passwords = security.passwords()

    ticket = watch.plant(watch.call(manager.login, typed(password=RIGHT), resumable=True).ticket)
    tried = [twice(weak), twice() | {"repeat_password": OTHER}, twice()]
    *refusals, session = (watch.call(manager.resume, ticket, each, trace=[]) for each in tried)
    pairs = [(WRONG, OTHER), (NEW, weak), (NEW, OTHER)]
    changes = [watch.call(passwords.change, session, *pair) for pair in pairs]
    link = passwords.create_link("john")
    watch.plant(link.partition("#")[2])
    pairs = [(link[:-1], third), (link, weak), (link, third), (link, third)]
    uses = [watch.call(passwords.use_link, *pair) for pair in pairs]
    assert list(map(kind, [*refusals, *changes, *uses])) == [
        *["WrongAnswerError"] * 2,
        *("BadCredentialsError", "PasswordRefusedError", "NoneType"),
        *("SessionEndedError", "PasswordRefusedError", "Identity", "SessionEndedError"),
    ]
    assert watch.leaks() == {}


class Leaks(Helper):
    """Puts the password in the place that its option names."""

    def login(self):
        password, place = self.credentials.password, self.options["place"]
        if place == "log":
            logging.getLogger("any.library").debug("sending %s", password)
        elif place == "stored":
            self.shared_state.identity = self.verified_identity().adding(attributes={"a": password})
        elif place == "errors":
            raise loginmod.AccessDeniedError from KeyError(password)
        elif place == "traces":
            raise loginmod.AccessDeniedError(reason=password)
        elif place == "events":
            error = loginmod.AccessDeniedError()
            error.hidden = {"deep": [password]}
            raise error
        return True


@pytest.mark.parametrize("place", ["nowhere", "log", "stored", "errors", "traces", "events"])
def test_the_search_finds_a_planted_leak(manage, watch, place):
    leaking = {"module": f"{__name__}:Leaks", "options": {"place": place}}
    manager = manage("password", leaking, directories=LOCAL)
    watch.follow(manager.security)
    manager.security.users().add("john", watch.plant(RIGHT))
    watch.call(manager.login, typed(password=RIGHT), trace=[])
    assert place in (watch.leaks() or ["nowhere"])


@pytest.mark.parametrize(
    "disguise",
    [
        lambda text: text[7:40],
        lambda text: text.encode().hex(),
        lambda text: quote(text, safe=""),
        lambda text: ascii(text.encode()),
        *(lambda text, n=n: base64.b64encode(b"x" * n + text.encode()) for n in range(3)),
    ],
)
def test_the_search_finds_a_secret_that_is_cut_or_encoded(watch, disguise):
    watch.saw("errors", disguise(watch.plant("é/ a+long é secret é with é/many é odd é signs")))
    assert list(watch.leaks()) == ["errors"]
