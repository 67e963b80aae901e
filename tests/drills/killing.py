"""Runs an action in a real process, again and again, and kills it before each write in turn.

A kill between two writes leaves the same state wherever it falls, so this tries every state.
"""

import collections
import functools
import itertools
import logging
import multiprocessing
import os
import signal
import time

import sqlalchemy as sa

import loginmod
from loginmod.sessions import sweeper
from loginmod.stores.postgresql import PostgresqlStore
from loginmod.stores.redis import RedisStore

END = "the end"
_READS = "SELECT", "PRAGMA", "SHOW", "DESCRIBE"
#: The stores delete expired rows now and then, which would shift the count from run to run.
_SWEEP = "DELETE FROM loginmod_records WHERE loginmod_records.expires <="

# Each victim is forked from a server that has done the slow imports, and has opened nothing.
_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(
    [
        *(__name__, "tests.authenticator", "tests.passwords", "tests.servers.sql"),
        *("loginmod.config.loader", "loginmod.config.web", "loginmod.modules.totp"),
        *("loginmod.modules.passkey", "loginmod.stores.sql", "loginmod.web.plugins.password_link"),
        *("psycopg", "sqlalchemy.dialects.postgresql", "pymysql", "zxcvbn"),
    ]
)


class Victim:
    """What an action is given, in the process that will be killed."""

    #: None in every other process.
    current = None

    def __init__(self, config, writes_allowed, pipe, clock_offset):
        self._writes_left, self._pipe, self._offset = writes_allowed, pipe, clock_offset
        real_time = time.time
        time.time = lambda: real_time() + self._offset
        sweeper.INTERVAL = 3600
        logging.getLogger("loginmod").setLevel("ERROR")

        def before_statement(connection, cursor, statement, *_):
            statement = " ".join(statement.split())
            if not statement.startswith((*_READS, _SWEEP)):
                self.before_write(statement)

        def counted_swap(store, swap, kind, *arguments):
            self.before_write(f"a {kind} record")
            return swap(store, kind, *arguments)

        sa.event.listen(sa.Engine, "before_cursor_execute", before_statement)
        # These two write without SQLAlchemy.
        for cls in (RedisStore, PostgresqlStore):
            cls.swap = functools.partialmethod(counted_swap, cls.swap)
        Victim.current = self
        self.security = loginmod.load(config)
        self.manager = loginmod.AuthenticationManager(self.security, "main")

    def tell(self, **facts):
        """Report what the user has been given or has sent so far."""
        self._pipe.send(facts)

    def wait(self, seconds):
        self._offset += seconds

    def before_write(self, what):
        if self._writes_left == 0:
            self.die(what)
        self._writes_left -= 1

    def die(self, before):
        self.tell(killed_before=before)
        os.kill(os.getpid(), signal.SIGKILL)


def _run(action, arguments, *settings):
    victim = Victim(*settings)
    action(victim, *arguments)
    victim.die(END)


class Kill:
    """One run, whose process may make `number` writes."""

    def __init__(self, number):
        self.number, self.told = number, {}

    def run(self, config, action, *arguments):
        """Returns what the victim told before it died."""
        receiver, sender = _processes.Pipe(duplex=False)
        offset = time.time() - time.time_ns() / 1e9
        process = _processes.Process(
            target=_run, args=[action, arguments, config, self.number, sender, offset]
        )
        with receiver, sender:
            process.start()
            process.join(60)
            if process.exitcode is None:
                process.kill()
            while receiver.poll():
                self.told |= receiver.recv()
        assert process.exitcode == -signal.SIGKILL
        assert "killed_before" in self.told, "the process hung"
        return self.told


def at_every_write(title, trial):
    """Call `trial` with each `Kill` in turn. Print, count and return the outcomes that it names."""
    outcomes, failures = collections.Counter(), []
    for kill in map(Kill, itertools.count()):
        try:
            outcomes[trial(kill)] += 1
        except AssertionError as error:
            if "killed_before" not in kill.told:
                raise
            place = f"write {kill.number + 1} ({kill.told['killed_before'][:60]})"
            failures.append(f"killed before {place}: {str(error).splitlines()[0]}")
        if kill.told["killed_before"] == END:
            break
    counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
    print(f"\n{title}: {kill.number + 1} kills, {len(failures)} failed; {counts}", end=" ")
    assert not failures, "\n".join(failures)
    return set(outcomes)
