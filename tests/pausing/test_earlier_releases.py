"""Logins that a release paused must resume in every later one."""

import json
import time

import pytest

import loginmod
from tests.passwords import raised
from tests.pausing.samples import IN_GROUPS, SAMPLES, Pin
from tests.servers.sql import execute
from tests.support import DATA, outcome
from tests.test_stored_formats import THEN

FILES = sorted(file.name for file in DATA.glob("paused-*-phases.json"))


@pytest.fixture(params=FILES)
def paused(request, manage, clock, tmp_path):
    """Gives a manager whose store holds the sample with a given name, and the sample's ticket."""

    def paused(name):
        clock(THEN + 40 - time.time())
        manager = manage(*SAMPLES[name].modules, directories=SAMPLES[name].directories)
        saved = json.loads((DATA / request.param).read_text())[name]
        record = loginmod.Record.decode(saved["record"])
        manager.security.store.put(saved["kind"], saved["key"], record)
        if saved["users"]:
            # The first use creates the tables.
            assert "john" not in manager.security.users()
            execute(f"sqlite:///{tmp_path}/users.db", *saved["users"])
        return manager, saved["ticket"]

    return paused


@pytest.mark.parametrize("name", SAMPLES)
def test_a_login_goes_on_from_where_it_paused(paused, name):
    (manager, ticket), sample, trace = paused(name), SAMPLES[name], []
    assert manager.resume(ticket, sample.last, trace=trace).identity.roles == sample.roles
    assert " ".join(f"{call.phase}{call.position}" for call in trace) == sample.calls


def test_its_deferred_write_is_made(paused, tmp_path):
    manager, ticket = paused("with a hash to upgrade")
    manager.resume(ticket, SAMPLES["with a hash to upgrade"].last)
    [(stored,)] = execute(
        f"sqlite:///{tmp_path}/users.db", "SELECT password_hash FROM loginmod_users"
    )
    assert stored.startswith("$argon2id$")


@pytest.mark.parametrize("name", ["with a hash to upgrade", "in before_commit"])
def test_a_factor_that_was_enrolled_since_is_not_ignored(paused, name, monkeypatch):
    manager, ticket = paused(name)
    monkeypatch.setattr(Pin, "pins", {"john": "2468"})
    assert outcome(manager.resume, ticket, SAMPLES[name].last) == "AccessDeniedError"


def test_a_login_that_waits_inside_groups_goes_on(manage, clock):
    clock(THEN + 40 - time.time())
    manager, saved = manage(*IN_GROUPS), json.loads((DATA / "paused-v2-groups.json").read_text())
    manager.security.store.put(saved["kind"], saved["key"], loginmod.Record.decode(saved["record"]))
    other = raised(
        loginmod.InputRequiredError,
        manager.resume,
        saved["ticket"],
        {},
        choose="tests.groups:Factor",
    )
    # The optional group then fails, and goes back to what the sample holds.
    assert manager.resume(other.ticket, {"word": "right"}).identity.roles == {"second"}
