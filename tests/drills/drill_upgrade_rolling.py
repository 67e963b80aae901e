"""A whole site of two nodes goes from 0.2.0 to this release, takes up its new keys, and goes back.

Before each step, new users get everything that a user can hold. After each step, all that everybody
holds must work on both nodes, and nothing that was revoked may.
"""

import collections
import contextlib
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.authenticator import Authenticator, factor, passwordless
from tests.drills.releases import Browser, Node, OldNode, asks_for_code, tries, user_of
from tests.passwords import NEW
from tests.provisioning import EITHER, PROVISION, Legacy
from tests.servers.process import wait_for
from tests.support import code

#: Each step moves the clocks on by this, so that every app shows a new code and a recheck is due.
STEP_SECONDS = 31
REVOCATIONS = [["revoke_user"], ["set_enabled", False], ["set_password", NEW], ["remove"]]


def first_file(shared):
    exempt = ["remember-me", "api-token", "passkey"]
    app = {"module": "totp", "options": {"allow_unenrolled": True, "exempt": exempt}}
    modules = ["password", "remember-me", "api-token", passwordless(), app]
    main = {
        "directory": "local",
        "modules": [*modules, "identity-registering"],
        "checks": [{"check": "brute-force", "options": {"duration": 3600}}],
        "sessions": {"recheck": STEP_SECONDS - 1},
    }
    chain = ["form", "passkey", "remember-me", "api-token", "password-link"]
    return {
        "directories": {"local": {"type": "sql", "url": shared.url, "upgrade_hashes": False}},
        "store": shared.store,
        "domains": {"main": main},
        "web": {"chain": chain, "public_url": "http://127.0.0.1"},
    }


def file_with_new_keys(shared, folder):
    """Every module stands at another position than in the first file."""
    config = first_file(shared) | {"edition": 2}
    config["directories"]["legacy"] = Legacy(folder).section
    main = config["domains"]["main"]
    _, *tokens, app, registering = main["modules"]
    app["options"]["trust_browser"] = 3600
    main["modules"] = [EITHER, *tokens, PROVISION, {"one_of": [app, factor()]}, registering]
    main["listeners"] = [{"listener": "audit-log", "options": {"file": str(folder / "audit")}}]
    config["web"]["chain"].append("monitoring")
    config["web"]["languages"] = ["en", "de"]
    return config


class Site:
    """The load balancer, and the clock that the nodes agree on."""

    def __init__(self, stack):
        self.nodes, self.ahead, self._stack = [], 0, stack
        #: Held for each visit in the background, so that a node is drained before it stops.
        self.visiting = threading.Lock()

    def browser(self):
        return self._stack.enter_context(Browser())

    def start(self, node, config):
        self._stack.enter_context(node).manage("set_clock", self.ahead)
        node.load(config)
        return node

    def replace(self, place, node, config):
        self.start(node, config)
        with self.visiting:
            leaving, self.nodes[place] = self.nodes[place], node
        leaving.stop()

    def reload(self, place, config):
        with self.visiting:
            self.nodes[place].load(config)

    def wait(self):
        self.ahead += STEP_SECONDS
        for node in self.nodes:
            node.manage("set_clock", self.ahead)

    def code(self, secret, later=0):
        return code(secret, time.time() + self.ahead + later)


class Holder:
    """A user who got all their credentials from one node."""

    def __init__(self, site, node, name):
        self.site, self.name, self.maker = site, name, node
        self.secret = node.add_user(name, "staff", enrol=True)
        self.recovery_codes = node.manage("create_recovery_codes", name, 12)
        self.token, self.link = (node.manage(f"create_{each}", name) for each in ("token", "link"))
        self.passkey = Authenticator(step=1)
        node.manage("finish_passkey", name, self.passkey.answer(node.manage("begin_passkey", name)))
        self.signed_in, self.remembered, self.waiting = (site.browser().at(node) for _ in range(3))
        self.signed_in.sign_in(name, code=self.recovery_codes.pop())
        self.remembered.sign_in(name, code=self.recovery_codes.pop(), rememberme="on")
        self.question = self.waiting.sign_in(name)
        assert asks_for_code(self.question)

    def by_passkey(self, node):
        with Browser() as browser:
            fields = browser.at(node).post("/login/passkey", json={}).json()["fields"]
            answer = self.passkey.answer(fields["passkey"]["options"])
            browser.post("/login/passkey", json={"passkey": answer})
            return browser.who()

    def admissions(self, node):
        """Who the session, the remember-me cookie and the API token sign in."""
        self.remembered.restart()
        browsers = self.signed_in, self.remembered
        return [*(each.at(node).who() for each in browsers), user_of(self.token, node)]

    def check(self, first, second):
        name = self.name
        for node in (first, second):
            assert [*self.admissions(node), self.by_passkey(node)] == [name] * 4
        assert self.signed_in.get("/").json()["roles"] == ["staff"]
        assert tries(first, name) == 200, "the password alone must only lead to a question"
        for each in self.site.code(self.secret), self.recovery_codes.pop():
            assert [tries(node, name, code=each) for node in (first, second)] == [name, 401]
        second.manage("unlock", name)

    def answer(self, node):
        """Returns who is signed in after the paused login has been given a right code."""
        self.waiting.at(node).submit(self.question, code=self.recovery_codes.pop())
        return self.waiting.who()

    def check_revoked(self, node):
        assert self.admissions(node) == [None] * 3
        assert node.manage("use_link", self.link, f"another {NEW}") is None


class Users:
    """Everybody who has used the site so far."""

    def __init__(self, site):
        self.site, self.holders, self.revoked, self.locked = site, [], [], []
        self._numbers, self._revocations = itertools.count(), itertools.cycle(REVOCATIONS)

    def _name(self):
        return f"user{next(self._numbers)}"

    @contextlib.contextmanager
    def step(self, title, place, *, pauses_go_on=True):
        """Users arrive at the node in this place, and the block then replaces or reloads it."""
        site, began = self.site, time.monotonic()
        node = site.nodes[place]
        stayer, leaver = (Holder(site, node, self._name()) for _ in range(2))
        node.add_user(guesser := self._name())
        assert [tries(node, guesser, "wrong") for _ in range(4)] == [401] * 4
        node.add_user(forgetful := self._name())
        link = node.manage("create_link", forgetful)
        form = (typing := site.browser().at(node)).open("/login")

        with traffic(site) as visits:
            yield
        site.wait()

        changed, other = site.nodes[place], site.nodes[1 - place]
        assert stayer.answer(changed) == (stayer.name if pauses_go_on else None)
        assert changed.manage("use_link", link, NEW) == forgetful
        assert other.manage("use_link", link, f"another {NEW}") is None
        typing.at(changed).submit(form, username=forgetful, password=NEW)
        assert typing.at(other).who() == forgetful
        assert tries(changed, guesser, "wrong") == 401
        call, *arguments = next(self._revocations)
        other.manage(call, leaver.name, *arguments)
        assert leaver.answer(changed) is None

        self.holders.append(stayer)
        self.revoked.append(leaver)
        self.locked.append(guesser)
        for holder in self.holders:
            holder.check(changed, other)
        for node in site.nodes:
            for holder in self.revoked:
                holder.check_revoked(node)
            assert {tries(node, name) for name in self.locked} == {429}
        seconds = time.monotonic() - began
        print(f"\n  {title}: {visits.total()} visits meanwhile, {seconds:.0f} s", end=" ")


@contextlib.contextmanager
def traffic(site):
    """A user signs in and out without pause. The nodes take their requests in turn."""
    visits, done = collections.Counter(), threading.Event()

    def visit(first, second):
        with Browser() as browser:
            form = browser.at(first).open("/login")
            refusal = browser.at(second).submit(form, username="john", password="wrong")
            browser.at(first).submit(refusal, username="john", password="secret")
            inside = browser.at(second).who()
            browser.sign_out()
            return refusal.status_code, inside, browser.at(first).who()

    def keep_visiting():
        for turn in itertools.takewhile(lambda _: not done.wait(0.1), itertools.count()):
            with site.visiting:
                visits[visit(*site.nodes[:: -1 if turn % 2 else 1])] += 1

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(keep_visiting)
        try:
            yield visits
            before = visits.total()
            wait_for(lambda: running.done() or visits.total() > before + 2, "visits")
        finally:
            done.set()
        running.result()
    assert set(visits) == {(401, "john", None)}


def test_there_and_back(shared, tmp_path):
    old, newest = first_file(shared), file_with_new_keys(shared, tmp_path)
    with contextlib.ExitStack() as stack:
        site = Site(stack)
        site.nodes += [site.start(OldNode("0.2.0"), old) for _ in range(2)]
        site.nodes[0].add_user("john")
        users = Users(site)
        print(f"\nrolling upgrade, store: {shared.store_name}", end=" ")

        for place in (0, 1):
            with users.step(f"node {place + 1} is upgraded", place):
                site.replace(place, Node(), old)
        with users.step("node 1 gets edition 2", 0):
            site.reload(0, old | {"edition": 2})
        # A paused login belongs to its stack, so that user has to give their password again.
        with users.step("node 2 gets groups and other new keys", 1, pauses_go_on=False):
            site.reload(1, newest)
        site.reload(0, newest)

        trusted, holder = site.browser(), users.holders.pop()
        site.wait()
        page = trusted.at(site.nodes[0]).sign_in(holder.name)
        trusted.submit(page, code=site.code(holder.secret))
        trusted.sign_out()
        assert trusted.at(site.nodes[1]).sign_in(holder.name).json()["user"] == holder.name
        assert tries(site.nodes[0], "mary") == "mary"

        # The way back begins with the old file, as the way here ended with the new one.
        with users.step("both nodes go back to 0.2.0", 0, pauses_go_on=False):
            for place in (0, 1):
                site.reload(place, old)
            for place in (0, 1):
                site.replace(place, OldNode("0.2.0"), old)
        # 0.2.0 knows no origins. It sees a provisioned account as one without a password.
        assert tries(site.nodes[0], "mary") == 401

        # Nor does it know trusted browsers, but its revocation must still end the trust.
        site.nodes[0].manage("revoke_user", holder.name)
        site.replace(0, Node(), newest)
        assert asks_for_code(trusted.at(site.nodes[0]).sign_in(holder.name))
