"""A login waits for a phone or for another site, while its node is killed or its store fails."""

import contextlib

import pytest

from loginmod.sessions import sweeper
from tests.drills.killing import Race, at_every_write
from tests.drills.releases import one_store
from tests.drills.scenes import Witnesses, answer, new_user
from tests.elsewhere import PROMPT, PUSH, phone
from tests.passwords import question
from tests.servers.process import wait_for
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL
from tests.support import outcome

pytestmark = pytest.mark.usefixtures("phone")
FACTORS = {"a poll": PUSH, "a return": {"module": PROMPT, "options": {"back": "https://site.test"}}}
RETURNED = {"code": "from the other site"}


def decide(user, verdict):
    """Set what this process hears from the phone, and from the other site."""
    phone.answer, phone.codes = verdict, {RETURNED["code"]: user if verdict == "approved" else None}


def waiting(victim, user, verdict):
    asked = question(victim.manager, user)
    victim.tell(ticket=asked.ticket)
    if asked.poll_after is not None:
        answer(victim.manager, asked, {})
    decide(user, verdict)
    victim.tell(may_enter=verdict == "approved")
    outcome(victim.manager.resume, asked.ticket, RETURNED)


@pytest.mark.parametrize(
    ("shared", "verdict"),
    [("PostgreSQL", "approved"), ("Redis", "approved"), ("PostgreSQL", "denied")],
    indirect=["shared"],
)
@pytest.mark.parametrize("way", FACTORS)
def test_a_kill(survivor, tmp_path, way, verdict):
    first, last = witnesses = Witnesses(tmp_path)
    node = survivor(first, "password", FACTORS[way], last)

    def trial(kill):
        user = new_user(node, f"user{kill.number}")
        witnesses.forget()
        told = kill.run(node.config, waiting, user, verdict)
        assert len(node.sessions(user)) <= told.get("may_enter", False), "wrongly admitted"

        # The browser sends its poll or its return again, and reaches the other node.
        decide(user, verdict)
        phone.sent = 0
        again = outcome(node.resume, told.get("ticket"), RETURNED)
        assert phone.sent == 0, "the push was sent again"
        sessions = node.sessions(user)
        assert len(sessions) <= (verdict == "approved"), "a session too many"
        assert all(each.second_factor for each in sessions)
        ending = witnesses.check_ending(node, user, was_paused="ticket" in told)

        decide(user, "pending")
        asked = question(node, user)
        decide(user, "approved")
        assert outcome(node.resume, asked.ticket, RETURNED) == "ok", "locked out"
        return "finished by the other node" if again == "ok" else ending

    outcomes = at_every_write(f"{node.store_name}, {way} that is {verdict}", trial)
    admitted = {"commit", "finished by the other node"} if verdict == "approved" else set()
    assert outcomes == {"not yet paused", "abort", *admitted}


def resuming(victim, user, ticket):
    decide(user, "approved")
    victim.tell(result=outcome(victim.manager.resume, ticket, RETURNED))


@one_store
@pytest.mark.parametrize("way", FACTORS)
def test_two_nodes_at_once(survivor, tmp_path, way):
    witnesses = Witnesses(tmp_path, 1)
    node = survivor(*witnesses, "password", FACTORS[way])

    def trial(race):
        user = new_user(node, f"user{race.number}")
        witnesses.forget()
        decide(user, "pending")
        ticket = question(node, user).ticket
        decide(user, "approved")
        told, result = race.against(
            lambda: outcome(node.resume, ticket, RETURNED), node, resuming, user, ticket
        )
        assert [told["result"], result].count("ok") == len(node.sessions(user)) == 1
        assert witnesses.phases(0) == ["commit"], "both nodes ran the login"
        return "won by the later one" if result == "ok" else "won by the earlier one"

    assert len(at_every_write(f"{way} on two nodes at once", trial, Race)) == 2


@pytest.fixture(scope="module", params=["PostgreSQL", "Redis"])
def store_server(request):
    with PostgreSQL() if request.param == "PostgreSQL" else Redis("appendonly yes") as server:
        yield server


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_the_store_fails(store_server, manage, tmp_path, clock, monkeypatch, fault):
    monkeypatch.setattr(sweeper, "INTERVAL", 3600)
    is_redis = isinstance(store_server, Redis)
    store = {"url": store_server.url, "prefix": fault} if is_redis else {}
    store = (store or {"url": store_server.new_database()}) | {"timeout": 1}
    first, last = witnesses = Witnesses(tmp_path)
    node = manage(first, "password", {"one_of": list(FACTORS.values())}, last, store=store)
    node.wait = lambda seconds: (clock(seconds), node.end_expired())
    outage = getattr(store_server, fault)

    def wait_for_store():
        wait_for(lambda: outcome(node.sessions, "john") == "ok", "the store")

    # Between two polls, and before a return, nothing is lost.
    polled = question(node)
    returning = answer(node, question(node), {}, choose=polled.alternatives[0])
    decide("john", "approved")
    with outage():
        for asked in (polled, returning):
            assert outcome(node.resume, asked.ticket, RETURNED) == "StoreUnavailableError"
    wait_for_store()
    for asked in (polled, returning):
        assert node.resume(asked.ticket, RETURNED).second_factor
    assert (phone.sent, node.revoke_user("john")) == (2, 2)

    # In the middle of a poll, the login is aborted. It seems to wait until its claim runs out.
    for verdict in ("pending", "approved"):
        witnesses.forget()
        decide("john", "pending")
        ticket = question(node).ticket
        with contextlib.ExitStack() as failing:
            phone.answer = lambda v=verdict: failing.enter_context(outage()) or v
            assert outcome(node.resume, ticket, {}) == "StoreUnavailableError"
        wait_for_store()
        decide("john", "approved")
        assert outcome(node.resume, ticket, {}) == "InputRequiredError"
        assert not node.sessions("john")
        assert witnesses.check_ending(node, "john", was_paused=True) == "abort"
        assert outcome(node.resume, ticket, {}) == "SessionEndedError"
    print(f"\n{type(store_server).__name__} {fault} during a wait", end=" ")
