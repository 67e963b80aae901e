"""The limits on guesses, questions, sessions, factors and tokens."""

import asyncio
import contextlib
import json
import os
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import loginmod
from loginmod import Callback, DisplayCallback
from loginmod.admin import Administration, DraftEntry
from loginmod.checks import waiting
from loginmod.contracts import awaiting
from loginmod.contracts.store import digest
from loginmod.web.plugins.monitoring.metrics import Metrics
from tests.authenticator import Authenticator, passwordless
from tests.drills.limits.table import boundary, counted, covers, refused
from tests.own_modules import Helper, own
from tests.passwords import LOCAL, NEW, question
from tests.servers.process import wait_for
from tests.support import code, enrol, login, outcome, typed

WORD = Callback("Word")


@pytest.fixture
def running(manage, monkeypatch):
    """A manager whose stack is `password`, and then a module with this `login` method."""

    def running(method):
        monkeypatch.setattr(Scripted, "login", method)
        return manage("password", f"{__name__}:Scripted")

    return running


class Scripted(Helper):
    def login(self):
        raise NotImplementedError


def asks(self):
    return bool(self.challenge("Say it", word=WORD))


@covers("Wrong passwords for one name from one address")
def test_wrong_passwords(limits, manage, clock):
    (most, seconds), manager = limits, manage()
    guesses = [outcome(manager.login, typed(password="wrong")) for _ in range(most)]
    assert guesses == ["BadCredentialsError"] * most
    clock(seconds - 2)
    refused(lambda: manager.login(typed()), "too many failed logins")
    clock(3)
    manager.login(typed())


@covers("A user's wrong one-time codes", "their wrong answers to one module")
def test_wrong_answers(thing, limits, manage, clock, tmp_path):
    most, seconds = limits
    if "codes" in thing:
        security = manage(
            "password", {"module": "totp", "options": {"url": "sqlite:///a.db"}}
        ).security
        secret = enrol(security)

        def answer(text):
            # A bare context has no lockout, so only the module's own limit applies.
            login(security, callback_handler=lambda _: text or code(secret))
    else:
        checks = [{"check": "brute-force", "options": {"max_failures": 1000}}]
        manager = manage("password", own("FixedCode", file=tmp_path / "notes"), checks=checks)

        def answer(text):
            manager.login(typed(), callback_handler=lambda _: text or "424242")

    assert [outcome(answer, "wrong") for _ in range(most)] == ["BadCredentialsError"] * most
    clock(seconds - 5)
    refused(lambda: answer(None), "too many")
    clock(6)
    assert outcome(answer, "wrong") == "BadCredentialsError"
    refused(lambda: answer(None), "too many")
    clock(seconds + 1)
    answer(None)


@covers("Questions in a login")
def test_questions(limit, running):
    def attempt(count):
        manager = running(lambda self: all(self.challenge(str(n), a=WORD) for n in range(count)))
        ticket = question(manager).ticket
        while True:
            try:
                return manager.resume(ticket, {"a": "yes"})
            except loginmod.WrongAnswerError:
                raise
            except loginmod.InputRequiredError as asked:
                ticket = asked.ticket

    boundary(attempt, limit, f"limit of {limit} questions")


@covers("fields in a question")
def test_fields(limit, running):
    def attempt(count):
        fields = {f"a{n}": WORD for n in range(count)}
        manager = running(lambda self: bool(self.challenge("Many", **fields)))
        manager.login(typed(), callback_handler=lambda _: "yes")

    boundary(attempt, limit, f"at most {limit} fields")


@covers("an answer's length")
def test_answer(limit, running):
    manager = running(asks)

    def attempt(size):
        manager.resume(question(manager).ticket, {"word": "x" * size})

    boundary(attempt, limit, f"longer than {limit}")


def expires(begin, finish, limit, clock, says):
    """What `begin` makes can be finished just before `limit` seconds, and not just after."""
    made = begin()
    clock(limit - 5)
    finish(made)
    made = begin()
    clock(limit + 1)
    refused(lambda: finish(made), says)


@covers("the time to answer")
def test_time_to_answer(limit, running, clock):
    manager = running(asks)

    def finish(asked):
        manager.resume(asked.ticket, {"word": "yes"})

    expires(lambda: question(manager), finish, limit, clock, "has run out")


DISPLAYS = {
    "A text or link that a question shows": {"text": "", "link": "/"},
    "a QR code's content": {"qr": ""},
    "an image": {"image": "data:image/png,"},
}


@covers(*DISPLAYS)
def test_display(thing, limit):
    for kind, start in DISPLAYS[thing].items():
        boundary(
            lambda size, k=kind, s=start: DisplayCallback("Look", s.ljust(size, "x"), k),
            limit,
            f"limit of {limit} bytes",
        )


def carrying(running, **values):
    """Pause a login whose module holds the values, and have the module read them afterwards."""

    def holds(self):
        if not hasattr(self, "has_begun"):
            vars(self).update(values, has_begun=True)
        asks(self)
        return all(getattr(self, name) == value for name, value in values.items())

    manager = running(holds)
    manager.resume(question(manager).ticket, {"word": "yes"})


@covers("One value carried across a pause")
@pytest.mark.parametrize(
    "make",
    [lambda size: "x" * size, lambda size: "é" * (size // 2), lambda size: 256**size - 1, bytes],
    ids=["ASCII", "other text", "number", "bytes"],
)
def test_carried_size(limit, running, make):
    # A value takes a few bytes more than its content.
    carrying(running, value=make(limit - 16))
    refused(lambda: carrying(running, value=make(limit + 2)), f"limit of {limit:,} bytes")


@covers("its depth")
def test_carried_depth(limit, running):
    def attempt(depth):
        carrying(running, value=json.loads("[" * depth + '"x"' + "]" * depth))

    boundary(attempt, limit, f"more than {limit} levels")


@covers("A whole paused login, once compressed and encrypted")
def test_paused_login(limit, running):
    def attempt(size):
        # Random bytes do not compress, and encrypted text is a third longer than plain text.
        carrying(running, **{name: os.urandom(size * 3 // 16) for name in "abcd"})

    attempt(limit * 4 // 5)
    refused(lambda: attempt(limit), f"over {limit:,} bytes")


@covers("A session or a paused login before it is compressed")
def test_uncompressed(limit, running, manage):
    def pause(size):
        carrying(running, **{f"v{n}": "x" * (size // 64) for n in range(64)})

    def session(size):
        manager, membership = manage(), loginmod.Membership.parse("/a/" + "x" * size)
        manager.security.directory("people").groups["john"] = {membership}
        manager.login(typed())

    for attempt in (pause, session):
        attempt(limit - 32_768)
        refused(lambda attempt=attempt: attempt(limit), "over .*1,048,576 bytes")


@covers("Logins that wait for others, outside a web server")
def test_waiting_logins(limit, running):
    released = threading.Event()
    manager = running(lambda self: released.wait())
    with ThreadPoolExecutor(5 + limit) as pool:
        # With their usual stacks, these threads would pass the drill's cap on memory.
        usual = threading.stack_size(1 << 20)
        try:
            calls = [pool.submit(manager.login, typed()) for _ in range(5 + limit)]
            wait_for(lambda: waiting.waiting() == limit, "the logins to wait")
            refused(lambda: manager.login(typed()), f"the limit is {limit}")
        finally:
            threading.stack_size(usual)
            released.set()
    assert all(call.result() for call in calls)


@covers("Sessions of one domain that a process holds")
def test_held_sessions(limit, manage):
    session = (manager := manage()).login(typed())
    for _ in range(limit):
        manager.hold(session, print)
    refused(lambda: manager.hold(session, print), "already holds")


@covers("Rechecks at once in one directory")
def test_rechecks(limit, manage, clock):
    names, asked, released = [f"user{n}" for n in range(limit + 1)], [], threading.Event()
    users = {name: ["/staff"] for name in names}
    remote = {"type": "tests.sessions.test_back_off:Remote", "users": users}
    manager = manage(directories={"people": remote})
    ids = [manager.login(typed(name)).id for name in names]
    manager.security.directory("people").find_user = lambda name: asked.append(released.wait())
    clock(301)
    assert all(map(manager.session, ids))
    released.set()
    wait_for(lambda: all(t.name != "loginmod-recheck" for t in threading.enumerate()), "the end")
    assert len(asked) == limit


@covers("A value in the audit log")
def test_audit_value(limit, manage, tmp_path):
    def veto(event):
        raise loginmod.AccessDeniedError(reason="x" * (limit + 1))

    manager = manage(listeners=[{"listener": "audit-log", "options": {"file": "audit.log"}}])
    manager.add_listener(veto, loginmod.events.BeforeLogin)
    refused(lambda: manager.login(typed()), "x")
    assert json.loads((tmp_path / "audit.log").read_text())["reason"] == "x" * limit


@covers("Numbers in the metrics, where each bucket of a histogram is one")
def test_metrics(limit, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with contextlib.closing(Metrics("drill")) as metrics:
        for n in range(limit):
            metrics.count(("locks", str(n)))
        assert metrics.text({}).count(b"\nloginmod_locks_total") == limit
        metrics.count(("locks", "one more"))
        with pytest.raises(OSError, match=f"over {limit:,}"):
            metrics.text({})


@covers("An async module's phase")
def test_async_phase(limit, running, monkeypatch):
    async def hangs(self):
        await asyncio.Event().wait()

    # To wait for the real limit would double the time of all the drills.
    assert limit == awaiting.TIME_LIMIT
    monkeypatch.setattr(awaiting, "TIME_LIMIT", 0.2)
    refused(lambda: running(hangs).login(typed()), "limit of 0.2 seconds")


@covers("Logins remembered for a user by `identity-registering`")
def test_remembered_logins(limit, stack):
    security, seen = stack("identity-registering"), []
    for _ in range(limit + 1):
        login(security)
        seen.append(list(security.store.get("identity", digest("main", "john")).data["logins"]))
    assert (len(seen[-2]), len(seen[-1]), seen[-1][:-1]) == (limit, limit, seen[-2][1:])


@covers("A session's attributes")
def test_attributes(limit, manage):
    attributes = manage().login(typed()).attributes
    empty = len(json.dumps({"a": ""}))
    boundary(lambda size: attributes.update(a="x" * (size - empty)), limit, f"{limit:,} bytes")


@covers("Records of one kind in the memory store")
def test_memory_store(thing, manage):
    manager = manage(store={"max_records": 50})
    counted(lambda: manager.login(typed()), 50, "store is full: it holds 50")


@covers("Refusals that the console keeps")
def test_refusals(limits, manage, clock):
    (most, seconds), manager = limits, manage()
    admin, addresses = Administration(manager.security), []
    admin.record_refusals()
    for n in range(most + 1):
        addresses.append(f"192.0.2.{n}")
        outcome(manager.login, typed(password="wrong"), loginmod.Client(addresses[-1]))
    clock(seconds - 30)
    assert {each.ip for each in admin.refusals()} == set(addresses[1:])
    clock(31)
    assert admin.refusals() == []


@covers("a draft entry's options")
def test_draft_options(limit):
    boundary(lambda size: DraftEntry("password", options="#" * size), limit, f"limit of {limit:,}")


@pytest.fixture
def accounts(manage):
    """A manager with passkeys, API tokens and password links, and `.john`."""
    web = {"chain": ["form", "password-link"], "public_url": "https://example.org"}
    manager = manage("password", passwordless(), "api-token", directories=LOCAL, web=web)
    security = manager.security
    security.users().add("john", None)
    manager.john = security.directory("local").lookup("john")
    manager.passkeys, manager.tokens = security.passkeys(), security.tokens()
    return manager


@covers("A user's passkeys")
def test_passkeys(limit, accounts):
    counted(
        lambda: Authenticator().register(accounts.passkeys, accounts.john), limit, f"has {limit}"
    )


@covers("a passkey's id")
def test_passkey_id(limit, accounts):
    def attempt(size):
        device = Authenticator()
        device.id = secrets.token_bytes(size)
        device.register(accounts.passkeys, accounts.john)
        accounts.login(device.credentials(accounts.passkeys))

    boundary(attempt, limit, f"over {limit} bytes")


@covers("a browser's answer")
def test_passkey_answer(limit, accounts):
    (device := Authenticator()).register(accounts.passkeys, accounts.john)

    def attempt(size):
        answer = device(accounts.passkeys.begin_login()).ljust(size)
        accounts.login(loginmod.PasskeyCredentials(answer))

    boundary(attempt, limit, f"longer than {limit}")


@covers("The life of a passkey challenge")
def test_challenge_life(limit, accounts, clock):
    (device := Authenticator()).register(accounts.passkeys, accounts.john)
    expires(
        lambda: device.credentials(accounts.passkeys), accounts.login, limit, clock, "challenge"
    )


@covers("The life of a password link")
def test_link_life(limit, accounts, clock):
    passwords = accounts.security.passwords()

    def link(lifetime=limit):
        return passwords.create_link("john", lifetime=lifetime)

    boundary(link, limit, "at most seven days")
    expires(link, lambda made: passwords.use_link(made, NEW), limit, clock, "link")


@covers("A user's API tokens in a domain")
def test_tokens(limit, accounts):
    counted(lambda: accounts.tokens.create("john"), limit, f"has {limit} tokens")


@covers("a token's roles")
def test_token_roles(limit, accounts):
    def attempt(count):
        accounts.tokens.create("john", roles=map(str, range(count)))

    boundary(attempt, limit, f"at most {limit} roles")


@covers("its lifetime")
def test_token_lifetime(limit, accounts):
    boundary(lambda days: accounts.tokens.create("john", days=days), limit, f"at most {limit}")


@covers("The name of an API token or a passkey")
def test_names(limit, accounts):
    def register(size):
        Authenticator().register(accounts.passkeys, accounts.john, "x" * size)

    boundary(register, limit, f"longer than {limit}")
    boundary(lambda size: accounts.tokens.create("john", "x" * size), limit, f"longer than {limit}")
