"""Several real processes on one store."""

import multiprocessing
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest

import loginmod
from tests.support import SINGLE, in_parallel, logouts, outcome, typed

pytestmark = pytest.mark.parametrize(
    "store_options", ["sqlite", "postgresql", "redis"], indirect=True
)
SPAWN = multiprocessing.get_context("spawn")
NODES = 3


def start_node(path, barrier):
    global node, together
    node, together = loginmod.AuthenticationManager(loginmod.load(path), "main"), barrier


def logins(password):
    together.wait(60)
    return in_parallel(lambda _: outcome(node.login, typed(password=password)), range(6))


def finds(session_id):
    together.wait(60)
    return bool(node.session(session_id))


def logs_out(session_id):
    session = node.session(session_id)
    together.wait(60)
    node.logout(session)


def dies_in_a_login(path):
    start_node(path, None)
    node.add_listener(lambda _: os._exit(9), loginmod.events.AuthenticationSuccess)
    node.login(typed())


def test_the_nodes_act_as_one(manage, store_options, tmp_path):
    manager = manage("password", SINGLE, logouts(tmp_path / "out"), store=store_options)
    arguments = tmp_path / "security.yaml", SPAWN.Barrier(NODES)
    with ProcessPoolExecutor(NODES, SPAWN, start_node, arguments) as pool:

        def everywhere(function, argument):
            return list(pool.map(function, [argument] * NODES))

        def tally(password):
            return sum(map(Counter, everywhere(logins, password)), Counter())

        assert tally("secret") == {"ok": 1, "AlreadyLoggedInError": 17}
        assert manager.revoke_user("john") == 1

        session = manager.login(typed())
        assert everywhere(finds, session.id) == [True] * NODES
        everywhere(logs_out, session.id)
        assert everywhere(finds, session.id) == [False] * NODES
        assert (tmp_path / "out").read_text() == "john\n" * 2

        assert tally("wrong") == {"BadCredentialsError": 5, "AccountLockedError": 13}


def test_a_process_that_dies_in_a_login_holds_the_place_briefly(
    manage, store_options, tmp_path, clock
):
    manager = manage("password", SINGLE, store=store_options)
    process = SPAWN.Process(target=dies_in_a_login, args=[tmp_path / "security.yaml"])
    process.start()
    process.join()
    assert outcome(manager.login, typed()) == "AlreadyLoggedInError"
    clock(31)
    assert manager.login(typed())
