"""Processes that log in and out without pause, and count what must never happen."""

import collections
import contextlib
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
DOMAINS = "ldap", "sql"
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


def log_in(manager, user, right=True, **client):
    credentials = loginmod.PasswordCredentials(user, f"{user}-secret" if right else "wrong")
    return manager.login(credentials, loginmod.Client(**{"ip": "192.0.2.1"} | client))


def die_in_commit(config, user):
    log_in(loginmod.AuthenticationManager(loginmod.load(config), "sql"), user, user_agent="die")


def _attempt(manager, user, right, number):
    """What came of it."""
    try:
        # Guesses come from many addresses, so a lock at the user's own would be a miscount.
        session = log_in(
            manager,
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
    if any(
        (each.identity.user_id, each.identity.roles) != (user, {user, "users"}) for each in seen
    ):
        return "wrong identities"
    return "logins" if right else "wrong admissions"


def _work(config, first_seat, counts, stop):
    logging.getLogger("loginmod").setLevel("CRITICAL")

    def sit(seat):
        generator, users = random.Random(seat), USERS[seat::SEATS]
        for number in itertools.takewhile(lambda _: not stop.value, itertools.count()):
            domain, began = generator.randrange(2), time.monotonic()
            try:
                user, right = generator.choice(users), generator.random() < 0.7
                result = _attempt(managers[domain], user, right, number)
            except Exception:
                logging.exception("an error that no drill expects")
                result = "other errors"
            result = "hung calls" if time.monotonic() - began > HUNG else result
            counts[(2 * seat + domain) * len(COUNTS) + COUNTS.index(result)] += 1
            time.sleep(0.05 if result == "outages" else 0.005)

    with loginmod.load(config) as security:
        managers = [loginmod.AuthenticationManager(security, name) for name in DOMAINS]
        threads = [threading.Thread(target=sit, args=[first_seat + n]) for n in range(THREADS)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)


class Workers:
    def __init__(self, config):
        self.spawn = multiprocessing.get_context("spawn")
        self._counts, self._stop = (
            self.spawn.RawArray("q", 2 * SEATS * len(COUNTS)),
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
        """Seconds until every thread has logged in twice more, to both domains."""
        began, before = time.monotonic(), self._column("logins")
        wait_for(
            lambda: all(a > b + 1 for a, b in zip(self._column("logins"), before, strict=True)),
            "logins",
        )
        return time.monotonic() - began
