"""Paused logins that are not as this release wrote them. tests/fuzz/ tries many more."""

import json

import pytest

import loginmod
from tests.fuzz.test_pauses import ANSWERS, Paused
from tests.own_modules import Helper, own
from tests.support import outcome


@pytest.fixture
def paused(manage):
    return Paused(manage("password", own("Terms")))


@pytest.mark.parametrize("field", ["version", "login_id", "spare", "sealed"])
def test_a_record_without_a_field_is_refused_and_swept_away(paused, field):
    data = {name: value for name, value in paused.record.data.items() if name != field}
    paused.put(data)
    assert outcome(paused.manager.resume, paused.ticket, ANSWERS) == "SessionEndedError"
    paused.put(data, due=1)
    paused.manager.end_expired()
    assert paused.store.get(*paused.place) is None


def test_a_record_that_is_no_mapping_is_an_outage(paused):
    paused.put([])
    assert outcome(paused.manager.resume, paused.ticket, ANSWERS) == "StoreUnavailableError"


def test_ciphertext_outside_ascii_is_refused(paused):
    assert paused.resume("é") == "SessionEndedError"


@pytest.mark.parametrize("field", ["login", "client", "began", "notes"])
def test_malformed_state_is_refused_and_not_quoted(paused, field, caplog):
    state = json.loads(paused.text) | {field: {"hunter2": 1} if field == "client" else "hunter2"}
    paused.put(paused.record.data | {"sealed": paused.seal(json.dumps(state).encode())})
    with pytest.raises(loginmod.LoginError, match="using a paused login") as refused:
        paused.manager.resume(paused.ticket, ANSWERS)
    assert "hunter2" not in refused.value.reason + caplog.text
    assert paused.manager.sessions() == []


class Holds(Helper):
    def login(self):
        if not hasattr(self, "text"):
            self.text = "é" * 130_000 + "\ud800"
        self.challenge("Go on")
        return self.text == "é" * 130_000 + "\ud800"


def test_text_outside_ascii_is_carried_up_to_the_limit(manage):
    paused = Paused(manage("password", f"{__name__}:Holds"))
    assert outcome(paused.manager.resume, paused.ticket, {}) == "ok"
