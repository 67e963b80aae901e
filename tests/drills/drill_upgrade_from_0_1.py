"""What holds only beside 0.1.0, whose tables this release migrates."""

import re
import time

import pytest

from tests.drills.releases import asks_for_code, both_ways, site, tries, versions
from tests.servers.sql import execute
from tests.support import ROOT, code


@pytest.fixture(scope="module")
def release():
    return "0.1.0"


@both_ways
def test_a_paused_login_that_the_new_node_has_seen_starts_again_on_the_old(
    nodes, direction, browser
):
    page = browser.at(nodes.pairs[direction][0]).sign_in("zoe")
    page = browser.at(nodes.new).get(page.url)
    assert asks_for_code(page)
    page = browser.at(nodes.old).submit(page, code=code(nodes.secret))
    assert ('name="password"' in page.text, browser.who()) == (True, None)
    page = browser.submit(page, username="zoe", password="secret")
    browser.submit(page, code=code(nodes.secret))
    assert browser.who() == "zoe"


def test_an_old_process_that_starts_after_the_migration_refuses_logins(nodes, browser):
    old = nodes.old
    browser.at(old).sign_in()
    old.manage("reload")
    assert (tries(old, "zoe"), browser.who()) == (503, "john")
    assert "upgrade loginmod" in old.loginmod("users", "list").stderr

    # Going back, and forward again.
    page = (ROOT / "docs" / "upgrading.md").read_text()
    execute(nodes.url, re.search(r"```sql\n(.*)\n```", page)[1])
    assert tries(old, "zoe", code=code(nodes.secret)) == "zoe"
    nodes.new.loginmod("check")
    assert versions(nodes.url) == {"users": 1, "totp": 1}
    nodes.new.loginmod("check", "--connect")
    assert versions(nodes.url) == {"users": 3, "totp": 3}
    assert tries(nodes.new, "zoe", code=code(nodes.secret, time.time() + 30)) == "zoe"


def test_so_does_one_that_had_not_yet_used_a_table(nodes):
    old, new = nodes.old, nodes.new
    execute(nodes.url, "UPDATE loginmod_versions SET version = 1")
    for node in (old, new):
        node.manage("reload")
    # The old node reads the users, and not yet the second factors.
    old.add_user("mary")
    assert tries(new) == "john"
    assert (tries(old), tries(old, "zoe")) == (503, 503)


def test_new_features_on_the_old_node(nodes):
    old, new = nodes.old, nodes.new
    new.load(site(nodes.url, nodes.store, keys=["A" * 43 + "="]))
    recovery_code = new.loginmod("totp", "recovery-codes", "zoe").stdout.split()[-1]
    assert tries(old, "zoe", code=recovery_code) == 401
    assert tries(new, "zoe", code=recovery_code) == "zoe"

    assert new.loginmod("totp", "reencrypt").returncode == 0
    assert tries(old, "zoe", code=code(nodes.secret)) == 401
    assert tries(new, "zoe", code=code(nodes.secret)) == "zoe"

    # This is the one thing that the old node does not refuse. It cannot see the new column.
    command = "users", "passwd", "john", "--must-change", "--password-stdin"
    assert new.loginmod(*command, input="temporary").returncode == 0
    assert (tries(old, "john", "temporary"), tries(new, "john", "temporary")) == ("john", 401)

    (old.folder / "security.yaml").write_text((new.folder / "security.yaml").read_text())
    assert "keys" in old.loginmod("check").stderr
