"""The search for groups that runs beside the bind."""

import pytest

import loginmod
from loginmod.directories.ldap.client import Connection
from tests.servers.ldap import GROUPS, PEOPLE, OpenLDAP, group, person, unit
from tests.support import context, groups, login, outcome, refusal

_OPERATIONS = {0x60: "bind", 0x63: "search", 0x77: "ping"}


@pytest.fixture
def traffic(monkeypatch):
    """Each request as it is sent, and "wait" wherever a reply is awaited."""
    seen, send, receive = [], Connection._send, Connection._receive

    def sent(self, request):
        seen.append(_OPERATIONS[request.body[0]])
        send(self, request)

    monkeypatch.setattr(Connection, "_send", sent)
    monkeypatch.setattr(
        Connection, "_receive", lambda *given: seen.append("wait") or receive(*given)
    )
    return seen


@pytest.mark.parametrize(
    ("prefetch", "expected"),
    [(True, "search wait bind search wait wait"), (False, "search wait bind wait search wait")],
)
def test_the_groups_are_asked_for_before_the_bind_is_answered(company, traffic, prefetch, expected):
    security = company(prefetch_groups=prefetch)
    login(security)
    traffic.clear()
    assert groups(login(security)) == ["member:/staff"]
    assert " ".join(traffic) == expected


def test_a_failed_bind_gets_no_groups_and_follows_none(company, traffic):
    security, trace = company(nested_groups=True), []
    login(security)
    traffic.clear()
    subject = loginmod.Subject()
    attempt = context(security, "deep", "wrong", subject=subject)
    assert outcome(attempt.login) == "BadCredentialsError"
    assert (subject.identity, subject.principals) == (None, set())
    assert traffic.count("search") == 2
    manager = loginmod.AuthenticationManager(security, "main")
    outcome(manager.login, loginmod.PasswordCredentials("john", "wrong"), trace=trace)
    assert "staff" not in loginmod.format_trace(trace)
    assert groups(login(security, "user1", "secret1")) == ["member:/own1"]


def test_a_failed_search_does_not_hide_a_wrong_password(company):
    security = company(group_base=f"ou=missing,{GROUPS}")
    assert isinstance(refusal(security, "john", "wrong"), loginmod.BadCredentialsError)
    assert "missing or hidden" in refusal(security).reason


def test_a_replica_that_fails_the_search_stays_aside(company):
    base = f"ou=more,{PEOPLE}"
    whole = [person("john"), unit("more", PEOPLE), (f"cn=a,{base}", group("a", "john")[1])]
    with OpenLDAP([person("john")]) as broken, OpenLDAP(whole) as healthy:
        security = company(broken, urls=[broken.url, healthy.url], tls="none", group_base=base)
        assert [groups(login(security)) for _ in range(3)] == [["member:/a"]] * 3
        assert (broken.binds("john"), healthy.binds("john")) == (1, 2)
