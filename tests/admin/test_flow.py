"""The ways in that Flow names, against the logins that really succeed."""

import pytest

import loginmod
from loginmod.admin import Administration, Draft, DraftEntry
from tests.support import outcome, typed


class Picky(loginmod.Check):
    pass


def flow_of(manager):
    return Administration(manager.security).flows()[0]["main"]


@pytest.mark.parametrize(
    ("check", "options", "limit", "is_open"),
    [
        ("access", {"allow": ["Nobody"]}, "admits nobody", False),
        ("access", {"deny": ["Everyone"]}, "admits nobody", False),
        ("access", {"allow": ["user:john"], "deny": ["/a"]}, "only user:john except *:/a", True),
        ("address", {"others": []}, "users from nowhere", False),
        ("address", {"others": ["192.0.2.0/24"]}, "users only from 192.0.2.0/24", True),
        ("api", {"allow": ["Nobody"]}, "through an API client, the api check admits nobody", True),
        (f"{__name__}:Picky", {}, "Picky may refuse", True),
    ],
)
def test_a_check_narrows_or_closes_a_way(manage, check, options, limit, is_open):
    manager = manage("password", "anonymous", checks=[{"check": check, "options": options}])
    flow = flow_of(manager)
    assert [limit in each for each in flow.limits["password"]] == [True]
    works = outcome(manager.login, typed(), loginmod.Client("192.0.2.7")) == "ok"
    assert (bool(flow.ways["password"]), works) == (is_open, is_open)
    assert (flow.ways["anonymous"], len(flow.checks)) == (["anonymous"], 2)


def test_the_api_check_closes_what_only_api_clients_bring(manage):
    checks = [{"check": "api", "options": {"allow": ["Nobody"]}}]
    ways = [
        flow_of(manage(web={"chain": chain}, checks=checks)).ways["password"]
        for chain in (["basic"], ["form", "basic"])
    ]
    assert ways == [[], ["password (people)"]]


def test_a_draft_does_not_promise_remember_me_without_the_plugin(manage):
    draft = Draft(manage(web={"chain": ["form"]}).security, "main")
    draft.entries.append(DraftEntry("remember-me"))
    flow = draft.outcome().flow
    assert [each.id for each in flow.boxes[1].findings] == ["no-remember-me-plugin"]
    assert "no plugin" in flow.limits["remember-me"][0]
