"""Processes that log in and out without pause, and count what must never happen."""

import collections
import contextlib
import functools
import ipaddress
import itertools
import logging
import multiprocessing
import os
import random
import signal
import threading
import time

import loginmod
from tests.servers.process import wait_for

PROCESSES, THREADS, USERS_EACH = 3, 4, 25
SEATS = PROCESSES * THREADS
USERS = [f"user{n}" for n in range(SEATS * USERS_EACH)]
#: "either" asks LDAP and then SQL, and then waits for a phone.
DOMAINS = "ldap", "sql", "either"
#: SQL has every user, and LDAP has a namesake of each of these, with another password.
IN_LDAP = frozenset(USERS[: len(USERS) // 2])
#: Seconds. Every time-out is 1, and a login makes several calls.
HUNG = 15
FAULTS = (
    "wrong admissions",
    "wrong identities",
    "outages reported as wrong passwords",
    "hung calls",
    "other errors",
)
COUNTS = (*FAULTS, "logins", "wrong passwords refused", "outages", "single_login places held")


class Fatal(loginmod.LoginModule):
    """Kills its own process in mid-commit, if the client asks for that."""

    proves_identity = False

    def login(self):
        return True

    def commit(self):
        if self.client.user_agent == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        return True


class Push(loginmod.SecondFactor):
    """Is approved at the second poll."""

    calls = 0

    @classmethod
    def is_enrolled(cls, options, user):
        return True

    def verify(self, user):
        self.calls += 1
        return self.calls > 2 or self.wait("Approve on your phone", seconds=0)


def users_of(domain, users=USERS):
    return [user for user in users if domain != "ldap" or user in IN_LDAP]


def _directory_of(domain, user):
    return "ldap" if domain != "sql" and user in IN_LDAP else "sql"


def log_in(manager, domain, user, right=True, **client):
    """The wrong password is that of the user's namesake in the other directory."""
    [other] = {"ldap", "sql"} - {own := _directory_of(domain, user)}
    credentials = loginmod.PasswordCredentials(user, f"{user}-{own if right else other}")
    client = loginmod.Client(**{"ip": "192.0.2.1"} | client)
    step = functools.partial(manager.login, credentials, client, resumable=domain == "either")
    for _ in range(2):
        try:
            return step()
        except loginmod.InputRequiredError as waiting:
            step = functools.partial(manager.resume, waiting.ticket, {})
    return step()


def die_in_commit(config, user):
    manager = loginmod.AuthenticationManager(loginmod.load(config), "sql")
    log_in(manager, "sql", user, user_agent="die")


def _attempt(manager, domain, user, right, number):
    """What came of it."""
    try:
        # Guesses come from many addresses, so a lock at the user's own would be a miscount.
        session = log_in(
            manager,
            domain,
            user,
            right,
            **{} if right else {"ip": ipaddress.ip_address("10.0.0.0") + number},
        )
    except loginmod.DirectoryUnavailableError:
        return "outages"
    except loginmod.BadCredentialsError:
        return "outages reported as wrong passwords" if right else "wrong passwords refused"
    except loginmod.AlreadyLoggedInError:
        return "single_login places held" if right else "wrong admissions"
    seen = [session]
    with contextlib.suppress(loginmod.StoreUnavailableError):
        seen.append(manager.session(session.id) or session)
        manager.logout(session)
    expected = user, _directory_of(domain, user), {user, "users"}, domain == "either"
    for each in seen:
        who = each.identity
        if (who.user_id, who.directory, who.roles, each.second_factor) != expected:
            return "wrong identities"
    return "logins" if right else "wrong admissions"


def _work(config, first_seat, counts, stop):
    logging.getLogger("loginmod").setLevel("CRITICAL")

    def sit(seat):
        generator, users = random.Random(seat), USERS[seat::SEATS]
        for number in itertools.takewhile(lambda _: not stop.value, itertools.count()):
            domain, began = generator.choice(DOMAINS), time.monotonic()
            try:
                user, right = generator.choice(users_of(domain, users)), generator.random() < 0.7
                result = _attempt(managers[domain], domain, user, right, number)
            except Exception:
                logging.exception("an error that no drill expects")
                result = "other errors"
            result = "hung calls" if time.monotonic() - began > HUNG else result
            row = len(DOMAINS) * seat + DOMAINS.index(domain)
            counts[row * len(COUNTS) + COUNTS.index(result)] += 1
            time.sleep(0.05 if result == "outages" else 0.005)

    with loginmod.load(config) as security:
        managers = {name: loginmod.AuthenticationManager(security, name) for name in DOMAINS}
        threads = [threading.Thread(target=sit, args=[first_seat + n]) for n in range(THREADS)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)


class Workers:
    def __init__(self, config):
        self.spawn = multiprocessing.get_context("spawn")
        self._counts, self._stop = (
            self.spawn.RawArray("q", len(DOMAINS) * SEATS * len(COUNTS)),
            self.spawn.RawValue("b"),
        )
        self._processes = [
            self.spawn.Process(target=_work, args=[config, seat, self._counts, self._stop])
            for seat in range(0, SEATS, THREADS)
        ]

    def __enter__(self):
        for process in self._processes:
            process.start()
        return self

    def __exit__(self, *exception):
        self._stop.value = 1
        for process in self._processes:
            process.join(2 * HUNG)
            if process.exitcode != 0:
                self._counts[COUNTS.index("hung calls")] += 1
                process.kill()

    def _column(self, name):
        return self._counts[COUNTS.index(name) :: len(COUNTS)]

    def totals(self):
        return collections.Counter({name: sum(self._column(name)) for name in COUNTS})

    def wait_for_service(self):
        """Seconds until every thread has logged in twice more, to each domain."""
        began, before = time.monotonic(), self._column("logins")
        wait_for(
            lambda: all(a > b + 1 for a, b in zip(self._column("logins"), before, strict=True)),
            "logins",
        )
        return time.monotonic() - began
