"""What holds, and what does not, beside 0.2.0. Each caveat in docs/upgrading.md has a case."""

import re

import pytest
import yaml

from tests.drills.releases import asks_for_code, both_ways, one_store, tries, user_of
from tests.passwords import NEW
from tests.provisioning import EITHER, MOVE, Legacy, password
from tests.servers.sql import execute
from tests.sessions.test_many_groups import groups
from tests.support import code


@pytest.fixture(scope="module")
def release():
    return "0.2.0"


def with_stack(nodes, *modules, **more):
    return nodes.config | {"domains": {"main": {"modules": list(modules)}}, "web": {}} | more


@both_ways
@pytest.mark.parametrize("call", [["revoke_user", "john"], ["set_password", "john", NEW]])
def test_sessions_tokens_and_links_work_until_the_other_release_revokes(
    nodes, direction, browser, call
):
    first, second = nodes.pairs[direction]
    token, link = first.manage("create_token", "john"), first.manage("create_link", "john")
    browser.at(first).sign_in(rememberme="on")
    for node in (second, first, second):
        browser.restart()
        assert (browser.at(node).who(), user_of(token, node)) == ("john", "john")
    second.manage(*call)
    for node in (first, second):
        assert (browser.at(node).who(), user_of(token, node)) == (None, None)
        assert node.manage("use_link", link, f"another {NEW}") is None


@both_ways
def test_a_link_that_is_made_after_both_have_revoked_works(nodes, direction):
    first, second = nodes.pairs[direction]
    for node in (first, second, first):
        node.manage("revoke_user", "john")
    assert second.manage("use_link", first.manage("create_link", "john"), NEW) == "john"


@both_ways
@pytest.mark.parametrize(("clock", "admitted"), [(0, None), (-60, "zoe")])
def test_the_other_releases_revocation_ends_a_paused_login_if_the_clocks_agree(
    nodes, direction, browser, clock, admitted
):
    first, second = nodes.pairs[direction]
    second.manage("set_clock", clock)
    first.manage("revoke_user", "zoe")
    page = browser.at(first).sign_in("zoe")
    assert asks_for_code(page)
    second.manage("revoke_user", "zoe")
    browser.submit(page, code=code(nodes.secret))
    assert browser.who() == admitted


def test_a_login_that_the_new_node_paused_can_be_answered_only_there(nodes, browser):
    page, logged = browser.at(nodes.new).sign_in("zoe"), len(nodes.old.log.read_text())
    answer = browser.at(nodes.old).submit(page, code=code(nodes.secret))
    assert (answer.status_code, browser.who()) == (503, None)
    assert "upgrade loginmod" in nodes.old.log.read_text()[logged:]
    browser.at(nodes.new).submit(page, code=code(nodes.secret))
    assert browser.at(nodes.old).who() == "zoe"


@one_store
@pytest.mark.parametrize("which", ["old old", "old new", "new old", "new new"])
def test_a_lost_remember_me_response_is_theft_unless_new_nodes_handle_it(nodes, browser, which):
    first, second = (getattr(nodes, each) for each in which.split())
    browser.at(first).sign_in(rememberme="on")
    browser.restart()
    held = list(browser.cookies.jar)
    assert browser.who() == "john"
    browser.cookies.clear()
    for cookie in held:
        browser.cookies.jar.set_cookie(cookie)
    assert browser.at(second).who() == ("john" if which == "new new" else None)


@one_store
def test_only_the_new_node_answers_a_second_click_as_the_first(nodes, browser, other):
    results = []
    for node, visitor in (nodes.old, browser), (nodes.new, other):
        secret = node.add_user(name := f"user{node.port}", enrol=True)
        page = visitor.at(node).sign_in(name)
        held = list(visitor.cookies.jar)
        visitor.submit(page, follow=False, code=(right := code(secret)))
        visitor.cookies.clear()
        for cookie in held:
            visitor.cookies.jar.set_cookie(cookie)
        visitor.submit(page, code=right)
        results.append(visitor.who() == name)
    assert results == [False, True]


@one_store
def test_the_old_node_cannot_read_a_compressed_session(nodes, browser):
    nodes.new.add_user("joiner", *map(str, groups(10_000)))
    assert browser.at(nodes.new).sign_in("joiner").json()["user"] == "joiner"
    assert browser.at(nodes.old).get("/").status_code == 500


@one_store
@pytest.mark.parametrize(("locker", "after_the_reset"), [("old", 429), ("new", "john")])
def test_a_reset_lifts_only_a_lock_that_the_new_node_made(nodes, locker, after_the_reset):
    for _ in range(5):
        tries(getattr(nodes, locker), "john", "wrong")
    assert nodes.new.manage("use_link", nodes.new.manage("create_link", "john"), NEW) == "john"
    assert tries(nodes.new, "john", NEW) == after_the_reset
    nodes.new.manage("unlock", "john")
    assert tries(nodes.old, "john", NEW) == "john"


@one_store
@pytest.mark.parametrize(
    ("finisher", "left"), [("old", ["newcomer", "zoe"]), ("new", ["newcomer"])]
)
def test_the_old_node_leaves_the_app_when_it_finishes_a_removal(nodes, finisher, left):
    def enrolled():
        return sorted(row[0] for row in execute(nodes.url, "SELECT user_id FROM loginmod_totp"))

    execute(nodes.url, "ALTER TABLE loginmod_totp RENAME TO away")
    assert nodes.new.manage("outcome", "remove", "zoe") == "DirectoryUnavailableError"
    execute(nodes.url, "ALTER TABLE away RENAME TO loginmod_totp")
    getattr(nodes, finisher).manage("set_clock", 31)
    getattr(nodes, finisher).manage("end_expired")
    assert enrolled() == left
    assert execute(nodes.url, "SELECT * FROM loginmod_records WHERE kind LIKE 'revoke-%'") == []
    if finisher == "old":
        assert nodes.new.loginmod("totp", "remove", "zoe").returncode == 0
        assert enrolled() == ["newcomer"]


@one_store
def test_only_the_new_node_refuses_a_wrong_pin_that_is_answered_with_false(nodes):
    for node in (nodes.old, nodes.new):
        node.load(with_stack(nodes, "password", "__main__:Pin"))
    assert [tries(nodes.old, code=pin) for pin in ("1234", "9999")] == ["john", "john"]
    assert [tries(nodes.new, code=pin) for pin in ("1234", "9999")] == ["john", 401]


@one_store
def test_the_old_node_refuses_a_file_with_a_new_key(nodes):
    trusting = {"module": "totp", "options": {"trust_browser": 60}}
    files = {
        "edition": with_stack(nodes, "password", edition=2),
        "one_of": with_stack(nodes, {"one_of": ["password"]}),
        "provision": with_stack(nodes, "password", "provision"),
        "trust_browser": with_stack(nodes, "password", trusting),
    }
    for key, config in files.items():
        nodes.new.load(config)
        (nodes.old.folder / "security.yaml").write_text(yaml.safe_dump(config))
        refusal = nodes.old.loginmod("check")
        assert refusal.returncode != 0
        assert re.search(rf"unknown.*{key}", refusal.stderr), refusal.stderr


@one_store
def test_going_back_after_a_move_revives_the_old_password(nodes, tmp_path):
    directories = nodes.config["directories"] | {"legacy": Legacy(tmp_path).section}
    nodes.new.load(with_stack(nodes, EITHER, MOVE, directories=directories))
    assert tries(nodes.new, "mary") == "mary"
    nodes.new.manage("set_password", "mary", NEW)
    assert tries(nodes.new, "mary") == 401

    both = [password(name) | {"flag": "sufficient"} for name in directories]
    nodes.old.load(with_stack(nodes, *both, directories=directories))
    assert (tries(nodes.old, "mary"), tries(nodes.old, "mary", NEW)) == ("mary", "mary")
    nodes.old.manage("set_enabled", "mary", False)
    assert (tries(nodes.old, "mary"), tries(nodes.old, "mary", NEW)) == ("mary", 401)
