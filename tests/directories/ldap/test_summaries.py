"""What an administrator finds in LDAP."""

import pytest

import loginmod
from loginmod.admin.help_desk import HelpDesk
from tests.directories.ldap.conftest import ODD_NAMES
from tests.passwords import LOCAL
from tests.servers.ldap import PEOPLE, SUFFIX, OpenLDAP, person
from tests.support import outcome, typed


def search(security, text, **more):
    (found,) = HelpDesk(security).search(text, directory="company", **more)
    return [each.identity.user_id for each in found.accounts], found.remark


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"user_base": SUFFIX},
        {"user_filter": "(|(uid={username})(mail={username}))"},
        {"user_filter": "(objectClass=inetOrgPerson)", "java_exact": True},
        {"user_base": None, "user_dn": f"uid={{username}},{PEOPLE}"},
    ],
)
def test_any_part_of_a_name_or_address(company, options):
    security = company(**options)
    wanted = {"OHN": ["john"], "hn@exam": ["john"], "Ext, <jane>": ["jane"], "staff": []}
    assert {text: search(security, text)[0] for text in wanted} == wanted


def test_what_is_typed_stays_text(company):
    security = company()
    for name in ODD_NAMES:
        assert search(security, name) == ([name], "")
    assert [search(security, text)[0] for text in ("*", "*)(uid=*")] == [["a*b"], []]


def test_too_many_and_nothing_typed(company):
    found, remark = search(security := company(), "user", limit=10)
    assert (len(found), "Type more" in remark) == (10, True)
    # The server's own limit is 50.
    assert len(search(security, "e", limit=50)[0]) == 50
    assert search(security, "user1", limit=2)[0].count("user1") == 1
    assert search(security, "") == ([], "The users of company are not listed. Search for one.")


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("john", "enabled"),
        ("locked", "locked"),
        ("ended", "expired"),
        ("reset", "password expired"),
    ],
)
def test_the_state_in_a_list_and_on_the_page(company, name, state):
    admin = HelpDesk(company())
    listed = {each.identity.user_id: each.state for each in admin.search(name)[0].accounts}
    found = admin.person(name)
    assert (listed[name], found.accounts[0].state) == (state, state)
    assert bool(admin.obstacles(found)) == (state != "enabled")


def test_groups_and_two_entries_of_one_name(company):
    admin = HelpDesk(company(user_base=SUFFIX))
    assert "member:/staff" in map(str, admin.person("john").identity.memberships)
    assert "matches more than one entry" in admin.obstacles(admin.person("twin"))[0]


def test_a_wrong_password_is_not_an_unknown_user_of_another_directory(manage, slapd):
    directories = LOCAL | {
        "company": slapd.options(user_filter="(|(uid={username})(mail={username}))")
    }
    modules = [
        {"module": "password", "flag": "sufficient", "options": {"directory": name}}
        for name in directories
    ]
    manager = manage(*modules, directories=directories)
    (admin := HelpDesk(manager.security)).record_refusals()
    outcome(manager.login, typed("john@example.org", "wrong"))
    assert [each.reason for each in admin.person("john").refusals] == [
        f"wrong password for 'uid=john,{PEOPLE}'"
    ]


def test_a_search_that_times_out_does_not_turn_logins_from_the_server(company):
    with OpenLDAP([person("john")]) as server:
        directory = company(server, timeout=0.3).directory("company")
        with server.frozen():
            assert outcome(directory.search, ["oh"], "", 5) == "DirectoryUnavailableError"
        assert not directory._servers.are_aside
        assert directory.authenticate("john", "secret")


class Texted(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return bool(user.attribute("phone"))

    def verify(self, user):
        return True


def test_a_sites_own_factor_sees_the_attributes_that_a_login_gives_it(manage, slapd):
    directories = {"company": slapd.options(attributes={"phone": "employeeType"})}
    manager = manage("password", f"{__name__}:Texted", directories=directories)
    admin = HelpDesk(manager.security)
    assert (outcome(manager.login, typed()), admin.obstacles(admin.person("john"))) == ("ok", [])
    assert "second factor is missing" in admin.obstacles(admin.person("loner"))[0]
