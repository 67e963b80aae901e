"""What `check` says about groups."""

import jsonschema
import pytest

from loginmod.analysis.changes import ways_only_in
from loginmod.analysis.json_schema import json_schema
from tests.groups import verifier

TWO = {name: {"type": "sql", "url": f"sqlite:///{name}.db"} for name in ("local", "company")}
LOCAL, COMPANY = ({"module": "password", "options": {"directory": name}} for name in TWO)
PIN = "tests.contracts.test_second_factor:Pin"
FACTORS = {"one_of": [PIN, "totp"]}
OUTSIDE = {"when": {"outside": "192.0.2.0/24"}}


def found(report):
    return [(each.id, each.severity) for each in report.findings]


def test_the_ways_multiply_and_a_groups_condition_is_decided_once(check):
    stacks = {"more": [FACTORS, "tests.support:Veto"]}
    report = check(
        {"one_of": [LOCAL, COMPANY]}, {"stack": "more"} | OUTSIDE, directories=TWO, stacks=stacks
    )
    ways = [way.replace(" outside 192.0.2.0/24", "") for way in report.ways["main"]["password"]]
    assert ways[:3] == [
        f"password (local) + {PIN} when + tests.support:Veto when",
        f"password (local); {PIN} is skipped unless; totp is skipped unless"
        "; tests.support:Veto is skipped unless",
        "password (local) + totp when + tests.support:Veto when",
    ]
    assert len(ways) == 6
    assert found(report) == [("no-second-factor", "note")] * 2


def test_against_shows_the_way_that_a_new_member_opens(check):
    old, new = (check("password", {"one_of": each}).ways for each in (["totp"], [PIN, "totp"]))
    assert ways_only_in(new, old) == [("main", "password", f"password (local) + {PIN}")]
    assert ways_only_in(old, check("password", "totp").ways) == []


@pytest.mark.parametrize(
    ("modules", "ids"),
    [
        ([{"one_of": [LOCAL, COMPANY]}, FACTORS], []),
        (
            [{"one_of": [LOCAL, COMPANY], "flag": "sufficient"}, "totp"],
            ["skips-second-factor"],
        ),
        ([{"stack": [LOCAL | {"flag": "sufficient"}, COMPANY]}, "totp"], ["shared-user-ids"]),
        (
            [{"stack": [LOCAL, "totp"], "flag": "sufficient"}, {"stack": [COMPANY, PIN]}],
            ["shared-user-ids"],
        ),
        ([{"one_of": [{"stack": [LOCAL, "totp"]}, COMPANY]}], ["no-second-factor"]),
        (
            [{"one_of": [{"stack": [LOCAL, "totp"]}, {"stack": ["totp", COMPANY]}]}],
            ["unmet-need", "never-runs"],
        ),
        (
            [{"stack": [LOCAL, "totp"], "flag": "sufficient"}, LOCAL],
            ["optional-second-factor", "no-second-factor"],
        ),
        (["password", FACTORS | {"flag": "optional"}], ["optional-second-factor"]),
        ([FACTORS | {"when": {"user": "role:a"}}, "password"], ["early-condition", "unmet-need"]),
    ],
)
def test_findings_follow_the_groups(check, modules, ids):
    assert {each.id for each in check(*modules, directories=TWO).findings} == set(ids)


@pytest.mark.parametrize(("top", "severity"), [({}, "note"), ({"edition": 2}, "warning")])
def test_a_member_that_cannot_tell_should_be_last(check, top, severity):
    report = check({"one_of": [verifier("own"), "password"]}, **top)
    assert found(report) == [("wrong-password-falls-through", severity)]
    assert found(check({"one_of": ["password", verifier("own")]}, **top)) == []
    assert found(check({"one_of": ["remember-me", "password"]}, **top)) == []


def test_a_need_is_trusted_only_where_it_is_enforced(check):
    modules = "password", "system", "totp optional", "tests.test_editions:NeedsAFactor"
    assert ("unenforced-need", "note") in found(check(*modules))
    assert {id for id, _ in found(check(*modules, edition=2))} == {"no-second-factor"}


@pytest.mark.parametrize("where", ["nowhere", "the module", "the entry", "the domain"])
def test_a_finding_in_a_named_stack_can_be_silenced(check, where):
    def silence(place):
        return {"silence": ["optional-second-factor"]} if place == where else {}

    stacks = {"a": [{"module": "totp", "flag": "optional"} | silence("the module")]}
    entry = {"stack": "a"} | silence("the entry")
    report = check("password", entry, stacks=stacks, domain=silence("the domain"))
    assert bool(report.findings) == (where == "nowhere")


def test_a_stack_that_nothing_uses_is_noted(check):
    assert found(check(stacks={"a": ["totp"]})) == [("unused-stack", "note")]


@pytest.mark.parametrize(
    ("entry", "is_valid"),
    [
        ({"stack": "a", "when": {"user": "Nobody"}}, True),
        ({"stack": [{"one_of": ["password", {"stack": ["trusted"]}], "flag": "optional"}]}, True),
        ({"one_of": [{"module": "password", "flag": "optional"}]}, False),
        ({"stack": [{"one_of": ["pasword"]}]}, False),
        ({"stack": ["password"], "module": "password"}, False),
    ],
)
def test_the_schema_knows_groups(entry, is_valid):
    file = {
        "edition": 2,
        "x-a": 1,
        "stacks": {"a": [entry]},
        "domains": {"a": {"modules": [entry]}},
    }
    assert jsonschema.Draft7Validator(json_schema()).is_valid(file) == is_valid
