"""Runs an action in a real process, again and again, and kills it before each write in turn.

A kill between two writes leaves the same state wherever it falls, so this tries every state.
In the same way a `Race` lets another node act between each two writes.
"""

import collections
import contextlib
import functools
import itertools
import logging
import multiprocessing
import os
import signal
import time
from concurrent import futures

import sqlalchemy as sa

import loginmod
from loginmod.sessions import sweeper
from loginmod.stores.postgresql import PostgresqlStore
from loginmod.stores.redis import RedisStore
from tests.servers.process import wait_for
from tests.servers.sql import execute

END = "the end"
_READS = "SELECT", "PRAGMA", "SHOW", "DESCRIBE"
#: The stores delete expired rows now and then, which would shift the count from run to run.
_SWEEP = "DELETE FROM loginmod_records WHERE loginmod_records.expires <="
_BLOCKED = "SELECT 1 FROM pg_locks WHERE NOT granted"

# Each victim is forked from a server that has done the slow imports, and has opened nothing.
_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(
    [
        *(__name__, "tests.authenticator", "tests.passwords", "tests.servers.sql"),
        *("loginmod.config.loader", "loginmod.config.web", "loginmod.modules.totp"),
        *("loginmod.modules.passkey", "loginmod.stores.sql", "loginmod.web.plugins.password_link"),
        *("tests.drills.scenes", "loginmod.modules.provision", "loginmod.directories.sql.origins"),
        *("psycopg", "sqlalchemy.dialects.postgresql", "pymysql", "zxcvbn"),
    ]
)


class Victim:
    """What an action is given, in the process that will be killed."""

    #: None in every other process.
    current = None

    def __init__(self, config, writes_allowed, pipe, clock_offset, is_racing):
        self._is_racing = is_racing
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
        self._writes_left -= 1
        if self._writes_left == -1:
            if not self._is_racing:
                self.die(what)
            self.tell(stopped_before=what)
            self._pipe.recv()

    def die(self, before):
        # A race that has stopped once has no second turn for its rival.
        if self._writes_left >= 0 or not self._is_racing:
            self.tell(stopped_before=before)
        self.tell(died=True)
        os.kill(os.getpid(), signal.SIGKILL)


def _run(action, arguments, *settings):
    victim = Victim(*settings)
    action(victim, *arguments)
    victim.die(END)


class Kill:
    """One run, whose process may make `number` writes."""

    _rival = None

    def __init__(self, number):
        self.number, self.told = number, {}

    def run(self, config, action, *arguments):
        """Returns what the victim told before it died."""
        ours, theirs = _processes.Pipe()
        settings = config, self.number, theirs, time.time() - time.time_ns() / 1e9
        process = _processes.Process(
            target=_run, args=[action, arguments, *settings, bool(self._rival)]
        )
        with ours:
            with theirs:
                process.start()
            with contextlib.suppress(EOFError):
                while ours.poll(60):
                    self.told |= (facts := ours.recv())
                    if "stopped_before" in facts:
                        self._stopped(ours)
            process.kill()
            process.join()
        assert "died" in self.told, "the process hung or crashed"
        return self.told

    def _stopped(self, pipe):
        pass


class Race(Kill):
    """One run, whose process waits after `number` writes while another node acts."""

    def against(self, rival, node, action, *arguments):
        """Returns what the victim told, and the result of `rival`."""
        with futures.ThreadPoolExecutor(1) as pool:
            self._rival, self._url = functools.partial(pool.submit, rival), node.url
            return self.run(node.config, action, *arguments), self._running.result()

    def _stopped(self, pipe):
        self._running = self._rival()
        if self.told["stopped_before"] != END:
            # The rival may be waiting for a row that the victim's transaction has locked.
            wait_for(lambda: self._running.done() or execute(self._url, _BLOCKED), "the rival")
            pipe.send("go on")


def at_every_write(title, trial, kind=Kill):
    """Call `trial` with each `Kill` in turn. Print, count and return the outcomes that it names."""
    outcomes, failures = collections.Counter(), []
    for kill in map(kind, itertools.count()):
        try:
            outcomes[trial(kill)] += 1
        except AssertionError as error:
            if "stopped_before" not in kill.told:
                raise
            place = f"write {kill.number + 1} ({kill.told['stopped_before'][:60]})"
            failures.append(f"stopped before {place}: {str(error).splitlines()[0]}")
        if kill.told["stopped_before"] == END:
            break
    counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
    runs = f"{kill.number + 1} {kind.__name__.lower()}s"
    print(f"\n{title}: {runs}, {len(failures)} failed; {counts}", end=" ")
    assert not failures, "\n".join(failures)
    return set(outcomes)
