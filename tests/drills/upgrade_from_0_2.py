"""A node of 0.2.0, which orders revocations by time, shares a site with one that numbers them."""

import pytest

from tests.drills.drill_upgrade import Browser, asks_for_code, both_ways
from tests.drills.releases import Node, SecondNode, site
from tests.passwords import NEW
from tests.support import code


@pytest.fixture(scope="module")
def processes():
    with SecondNode() as old, Node() as new:
        yield old, new


@pytest.fixture(params=["PostgreSQL", "Redis"])
def nodes(request, processes, postgresql, redis, direction):
    """The two nodes, in the order of `direction`."""
    url = postgresql.new_database()
    store = {"url": url}
    if request.param == "Redis":
        store = {"url": redis.url, "prefix": url.rpartition("/")[2]}
    config = site(url, store, "api-token")
    chain = ["form", "remember-me", "api-token", "password-link"]
    config["web"] = {"chain": chain, "public_url": "http://127.0.0.1"}
    for node in processes:
        node.load(config)
    processes[0].add_user("john", "staff")
    print(f"\nupgrade from 0.2.0: {request.node.name[5:].replace('_', ' ')}", end=" ")
    return processes if direction == "old to new" else processes[::-1]


def user_of(token, node):
    with Browser() as script:
        response = script.at(node).get("/", headers={"Authorization": f"Bearer {token}"})
    return response.json()["user"] if response.is_success else None


@both_ways
@pytest.mark.parametrize("call", [["revoke_user", "john"], ["set_password", "john", NEW]])
def test_sessions_tokens_and_links_work_until_the_other_release_revokes(nodes, call):
    first, second = nodes
    token, link = first.manage("create_token", "john"), first.manage("create_link", "john")
    with Browser() as browser:
        browser.at(first).sign_in(rememberme="on")
        for node in (second, first, second):
            browser.restart()
            assert (browser.at(node).who(), user_of(token, node)) == ("john", "john")
        second.manage(*call)
        for node in nodes:
            assert (browser.at(node).who(), user_of(token, node)) == (None, None)
            assert node.manage("use_link", link, f"another {NEW}") is None


@both_ways
def test_a_link_that_is_made_after_both_have_revoked_works(nodes):
    first, second = nodes
    for node in (first, second, first):
        node.manage("revoke_user", "john")
    assert second.manage("use_link", first.manage("create_link", "john"), NEW) == "john"


@both_ways
def test_a_paused_login_is_refused_after_the_other_release_revokes(nodes):
    first, second = nodes
    secret = first.add_user("zoe", enrol=True)
    first.manage("revoke_user", "zoe")
    with Browser() as browser:
        page = browser.at(first).sign_in("zoe")
        assert asks_for_code(page)
        second.manage("revoke_user", "zoe")
        browser.submit(page, code=code(secret))
        assert browser.who() is None


@both_ways
def test_a_copied_remember_me_token_is_noticed(nodes):
    first, second = nodes
    with Browser() as browser, Browser() as thief:
        browser.at(first).sign_in(rememberme="on")
        browser.restart()
        thief.cookies = browser.cookies
        for node in (second, first):
            browser.restart()
            assert browser.at(node).who() == "john"
        assert (thief.at(second).who(), browser.who()) == (None, None)
