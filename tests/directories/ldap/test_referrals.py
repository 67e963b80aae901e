"""Entries that another server holds."""

import pytest

from tests.servers.ldap import GROUPS, SUFFIX, OpenLDAP, group, person, unit
from tests.servers.process import free_port
from tests.support import login, outcome

BRANCH = f"ou=branch,{SUFFIX}"
FAR_GROUP = f"cn=distant,{BRANCH}"


@pytest.fixture(scope="module")
def other():
    far_group = FAR_GROUP, group("distant", "john", seeAlso=f"cn=parent,{BRANCH}")[1]
    parent = f"cn=parent,{BRANCH}", group("parent", FAR_GROUP)[1]
    entries = [unit("branch"), person("far", dn=f"uid=far,{BRANCH}"), far_group, parent]
    with OpenLDAP(entries) as server:
        yield server


@pytest.fixture(scope="module")
def down():
    return f"ldaps://127.0.0.1:{free_port()}"


@pytest.fixture(scope="module")
def main(other, down):
    urls = [f"{url}/{BRANCH}" for url in (down, other.tls_url)]
    pointer = {"objectClass": ["referral", "extensibleObject"], "ou": "branch", "ref": urls}
    john = person("john", seeAlso=[FAR_GROUP, f"cn=staff,{GROUPS}"])
    with OpenLDAP([(BRANCH, pointer), john, group("staff", "john")]) as server:
        yield server


@pytest.mark.parametrize("base", [SUFFIX, BRANCH])
def test_any_one_url_of_a_referral_will_do(company, main, other, down, base):
    security = company(main, user_base=base, referral_urls=[other.tls_url, down])
    assert [login(security, "far").user_id for _ in range(2)] == ["far"] * 2


def test_it_is_an_outage_if_none_answers(company, main, down):
    security = company(main, user_base=SUFFIX, referral_urls=[down])
    assert outcome(login, security, "john") == "DirectoryUnavailableError"


@pytest.mark.parametrize("nested", [False, True])
def test_a_group_on_an_unlisted_server_counts_by_its_name(company, main, other, nested):
    options = {"member_of_attribute": "seeAlso", "nested_groups": nested, "group_base": None}
    assert login(company(main, **options)).roles == {"staff", "distant"}
    listed = company(main, referral_urls=other.tls_url, **options)
    assert login(listed).roles == {"staff", "distant", *["parent"] * nested}
