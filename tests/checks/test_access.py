import pytest

import loginmod
from loginmod import Client
from tests.support import outcome, people, typed

USERS = people(mary=["/admins", "/staff"], guest=[])
RANGES = {
    "users": {"Mary": ["192.0.2.0/25", "198.51.100.1"]},
    "roles": {"staff": ["192.0.2.0/24", "2001:db8::/32"]},
}


class Sloppy(loginmod.Check):
    def after(self, request, identity):
        return False


@pytest.mark.parametrize(
    ("user", "ip", "admitted"),
    [
        ("john", "192.0.2.200", True),
        ("john", "::ffff:192.0.2.200", True),
        ("john", "2001:db8::1", True),
        ("john", "2001:db9::1", False),
        ("john", None, False),
        ("mary", "192.0.2.1", True),
        ("mary", "192.0.2.200", False),
        ("mary", "198.51.100.1", False),
        ("guest", "203.0.113.1", True),
    ],
)
def test_every_address_rule_that_applies_must_permit(manage, user, ip, admitted):
    manager = manage(directories=USERS, checks=[{"check": "address", "options": RANGES}])
    expected = "ok" if admitted else "AddressDeniedError"
    assert outcome(manager.login, typed(user), Client(ip)) == expected


def test_a_refusal_commits_nothing_and_sees_the_roles_that_modules_add(manage):
    check = {"check": "address", "options": {"roles": {"users": "192.0.2.0/24"}}}
    manager = manage("password", "custom-membership", "identity-registering", checks=[check])
    assert outcome(manager.login, typed(), Client("203.0.113.1")) == "AddressDeniedError"
    assert len(manager.security.directory("people").groups["john"]) == 1
    assert (manager.sessions(), manager.security.registry("main").get("john")) == ([], None)


def test_who_may_use_an_api_client(manage):
    check = {"check": "api", "options": {"allow": "role:staff", "deny": "*:/admins"}}
    manager = manage(directories=USERS, checks=[check])
    found = [
        outcome(manager.authenticate, typed(n), Client(api=True)) for n in ("john", "mary", "guest")
    ]
    assert found == ["ok", "ApiAccessDeniedError", "ApiAccessDeniedError"]
    assert manager.login(typed("mary"))


def test_a_check_that_returns_false_refuses(manage):
    manager = manage(checks=["tests.checks.test_access:Sloppy"])
    assert outcome(manager.login, typed()) == "LoginError"


def test_a_range_with_host_bits_is_a_mistake(manage):
    with pytest.raises(loginmod.ConfigError, match=r"others\[0\]: .* first address"):
        manage(checks=[{"check": "address", "options": {"others": ["192.0.2.7/24"]}}])


def test_the_access_check_requires_one_group_and_denies_another(manage):
    options = {"allow": ["/staff", "user:zoe"], "deny": "role:suspended"}
    directories = people(mary=["/staff", "/suspended"], zoe=[], max=["/sales"])
    manager = manage(
        "password",
        "anonymous",
        directories=directories,
        checks=[{"check": "access", "options": options}],
    )
    results = [outcome(manager.login, typed(name)) for name in ("john", "zoe", "mary", "max")]
    assert results == ["ok", "ok", "AccessDeniedError", "AccessDeniedError"]
    assert manager.login(loginmod.AnonymousCredentials()).anonymous
