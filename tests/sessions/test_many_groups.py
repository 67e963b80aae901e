"""Users with up to the stated 10,000 groups."""

import json
import random

import pytest

import loginmod
from loginmod.sessions import cache
from tests.own_modules import own
from tests.support import DATA, code, enrol, typed

WORDS = "finance", "emea", "sharepoint", "readers", "owners", "project", "berlin", "payroll"
APP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}


def groups(count):
    """Names of about 50 characters, as a large company has."""
    rng = random.Random(count)
    names = ("-".join([*rng.choices(WORDS, k=5), f"{rng.getrandbits(32):x}"]) for _ in range(count))
    return set(map(loginmod.Membership.named, names))


class AddsOne(loginmod.LoginModule):
    proves_identity = False
    provides = ("roles",)

    def login(self):
        self.user = self.verified_identity()
        self.shared_state.identity = self.user.adding(memberships=["/extra"])
        return True

    def commit(self):
        return len(self.user.memberships) > 0


@pytest.mark.parametrize("count", [3000, 10_000])
def test_a_second_factor_and_the_session_work_on_two_nodes(manage, clock, count):
    stack = (
        {"one_of": ["password"]},
        f"{__name__}:AddsOne",
        {"stack": [APP]},
        "identity-registering",
    )
    first, second = (manage(*stack, store={"url": "sqlite:///state.db"}) for _ in range(2))
    for node in (first, second):
        node.security.directory("people").groups["john"] = groups(count)
    secret = enrol(first.security)
    with pytest.raises(loginmod.CodeRequiredError) as asked:
        first.login(typed(), resumable=True)
    with pytest.raises(loginmod.WrongAnswerError):
        second.resume(asked.value.ticket, {"code": "123"})
    session = second.resume(asked.value.ticket, {"code": code(secret)})
    assert session.identity.memberships == groups(count) | {loginmod.Membership.parse("/extra")}
    session.attributes["theme"] = "dark"
    clock(301)
    found = first.session(session.id)
    assert (found.identity, dict(found.attributes)) == (session.identity, {"theme": "dark"})
    assert first.security.registry("main").get("john") == session.identity
    assert first.revoke_user("john") == 1


def test_a_large_session_is_decoded_once_and_the_cache_is_bounded(manage, monkeypatch):
    monkeypatch.setattr(cache, "MAX_CACHED_BYTES", 200_000)
    manager = manage()
    manager.security.directory("people").groups["john"] = groups(250)
    ids = [manager.login(typed()).id for _ in range(10)]
    first = manager.session(ids[0]).identity
    assert manager.session(ids[0]).identity is first
    assert all(map(manager.session, ids))
    assert manager.session(ids[0]).identity is not first


def test_a_compressed_session_and_pause_of_this_release_open(manage, monkeypatch):
    sample = json.loads((DATA / "compressed-v1.json").read_text())
    monkeypatch.setattr("time.time", lambda: sample["time"])
    manager = manage("password", own("Terms"))
    for kind, key, text in sample["records"]:
        manager.security.store.put(kind, key, loginmod.Record.decode(text))
    assert len(manager.session(sample["session"]).identity.memberships) == sample["groups"]
    manager.security.directory("people").groups["john"] = set(
        manager.session(sample["session"]).identity.memberships
    )
    resumed = manager.resume(sample["ticket"], sample["answers"])
    assert len(resumed.identity.memberships) == sample["groups"]
