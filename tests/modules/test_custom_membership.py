import pytest

import loginmod
from tests.support import cheap_hash, context, login

USERS = loginmod.Membership.parse("/platform/users")


def stored(security, name="people"):
    return security.directory(name).lookup("john").memberships


def test_later_modules_see_it_and_commit_writes_it(stack):
    mapping = {"module": "role-mapping", "options": {"mapping": {"users": "readers"}}}
    security = stack("password", "custom-membership", mapping)
    assert login(security).roles == {"staff", "users", "readers"}
    assert USERS in stored(security)


def test_abort_removes_it_only_if_this_login_added_it(stack):
    security = stack("password", "custom-membership", "tests.support:Veto")
    for held in (False, True):
        attempt = context(security)
        with pytest.raises(loginmod.AccessDeniedError):
            attempt.login()
        assert any("wrote" in call.reason for call in attempt.trace) is not held
        assert (USERS in stored(security)) is held
        security.directory("people").add_membership("john", USERS)


def test_on_a_read_only_directory_it_holds_for_this_login(stack, tmp_path):
    (tmp_path / ".htpasswd").write_text(f"john:{cheap_hash('secret')}")
    entry = {
        "module": "custom-membership",
        "options": {"membership_type": "editor", "group_id": "a"},
    }
    security = stack(
        "password", entry, directories={"people": {"type": "file", "path": ".htpasswd"}}
    )
    assert login(security).is_member_of("/a", "editor")
    assert not stored(security)


def test_a_namesake_in_the_domains_directory_gets_nothing(stack):
    directories = {name: {"type": "tests.support:People"} for name in ("local", "remote")}
    password = {"module": "password", "options": {"directory": "remote"}}
    security = stack(password, "custom-membership", directories=directories)
    login(security)
    assert (USERS in stored(security, "local"), USERS in stored(security, "remote")) == (
        False,
        True,
    )


def test_placed_first_it_says_what_it_needs(stack):
    with pytest.raises(loginmod.LoginError, match="needs a verified identity"):
        login(stack("custom-membership", "password"))


def test_a_path_without_its_first_slash_is_refused_at_load(stack):
    with pytest.raises(loginmod.ConfigError, match="starts with a slash"):
        stack({"module": "custom-membership", "options": {"group_id": "platform/users"}})
