import pytest

from loginmod import DirectoryUnavailableError, LoginError
from tests.servers.ldap import GROUPS, SUFFIX, OpenLDAP, group, person
from tests.support import context, groups, login, refusal


@pytest.mark.parametrize(
    ("user", "options", "roles"),
    [
        ("unix", {}, {"unique", "wheel", "primary"}),
        ("unix", {"primary_group": False}, {"unique", "wheel"}),
        ("unix", {"group_filter": "(memberUid={username})"}, {"wheel", "primary"}),
        ("john", {"group_base": None}, set()),
        ("john", {"nested_groups": True}, {"staff", "everyone"}),
        ("loop", {}, {"ring1"}),
        ("loop", {"nested_groups": True}, {"ring1", "ring2"}),
        ("john", {"member_of_attribute": "seeAlso"}, {"staff"}),
        ("john", {"member_of_attribute": "seeAlso", "group_base": None}, {"staff", "x"}),
        ("john", {"member_of_attribute": "seeAlso", "nested_groups": True}, {"staff", "everyone"}),
        ("john", {"member_of_attribute": "employeeType"}, {"crew"}),
    ],
)
def test_groups_are_found(company, user, options, roles):
    assert login(company(**options), user).roles == roles


def test_a_group_under_two_bases_is_found_once(company):
    security = company(group_base=[GROUPS, SUFFIX], group_name_attribute="description")
    signing_in = context(security)
    signing_in.login()
    assert sum("has no description" in line for line in signing_in.trace[0].details) == 1


def test_a_change_to_a_group_shows_in_the_next_login(company):
    staff = group("staff", "john", description="old")
    with OpenLDAP([person("john"), staff]) as server, server.admin() as admin:
        security = company(server, group_name_attribute="description")
        assert login(security).roles == {"old"}
        admin.modify(staff[0], {"description": [("MODIFY_REPLACE", ["new"])]})
        assert login(security).roles == {"new"}


def test_the_memberof_overlay(company):
    with OpenLDAP([person("john")], overlays="overlay memberof") as server:
        with server.admin() as admin:
            for dn, fields in (group("inner", "john"), group("outer", f"cn=inner,{GROUPS}")):
                admin.add(dn, attributes=fields)
        security = company(server, member_of_attribute="memberOf", nested_groups=True)
        assert login(security).roles == {"inner", "outer"}


def test_a_group_cannot_choose_its_path_and_a_dn_is_escaped(company):
    identity = login(company(), "jane")
    assert groups(identity) == ["member:/platform%2Fadministrators", "member:/staff"]
    assert "administrators" not in identity.roles


@pytest.mark.parametrize("nested", [False, True])
def test_more_groups_than_the_size_limit_come_in_pages(company, nested):
    assert len(login(company(nested_groups=nested), "many").roles) == 130


def test_a_list_that_the_server_cuts_short_is_an_error(company):
    error = refusal(company(bind_dn=None, bind_password=None), "many")
    assert isinstance(error, DirectoryUnavailableError)
    assert "size limit" in error.reason


def test_nesting_has_a_limit(company):
    assert "over 64 deep" in refusal(company(nested_groups=True), "deep").reason


def test_groups_are_mapped_by_prefix_name_and_dn(company):
    assert groups(login(company(group_prefix="/company/"))) == ["member:/company/staff"]
    table = {
        "STAFF": "manager:/platform/users",
        "CN=Everyone, OU=Groups,DC=example,DC=org": ["/a", "/b"],
    }
    security = company(group_map=table, nested_groups=True)
    assert groups(login(security)) == ["manager:/platform/users", "member:/a", "member:/b"]
    assert login(security, "loop").roles == {"ring1", "ring2"}
    assert login(company(group_map=table, only_mapped_groups=True), "jane").roles == {"users"}


def test_an_attribute_may_be_given_by_its_long_name(company):
    identity = login(company(group_name_attribute="commonName", user_id_attribute="userid"))
    assert (identity.user_id, identity.roles) == ("john", {"staff"})


def test_a_probe_names_a_mapped_group_that_does_not_exist(company):
    right, wrong = f"cn=staff,{GROUPS}", f"cn=stuff,{GROUPS}"
    company(group_map={right: "a", "name": "b"}).directory("company").probes()["group_map"]()
    with pytest.raises(LoginError) as caught:
        company(group_map={right: "a", wrong: "b"}).directory("company").probes()["group_map"]()
    assert wrong in caught.value.reason
    assert right not in caught.value.reason
