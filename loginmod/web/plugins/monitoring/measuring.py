"""Connecting a loaded configuration to its metrics. Without the plugin, nothing is measured."""

import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from loginmod.checks import counters
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.store import RecordTooLargeError
from loginmod.directories.hashes import queue
from loginmod.manager.realm import Realm
from loginmod.model.errors import DirectoryUnavailableError, LoginError
from loginmod.model.results import LoginResult
from loginmod.web.plugins.monitoring.metrics import Metrics

_STORE_CALLS = "read", "swap", "keys", "due"
_DIRECTORY_CALLS = (
    *("check_password", "find_user", "find_again", "find_with_aliases", "memberships"),
    *("add_membership", "remove_membership", "change_password", "reset_password"),
)
#: A refusal, "this directory cannot do that" and "too large" are no faults of a back end.
_ANSWERS = LoginError, NotImplementedError, RecordTooLargeError
#: The back end that this thread is calling. Its methods call each other, and count once.
_calling: ContextVar[object] = ContextVar("loginmod.backend", default=None)


def measure(realms: Sequence[Realm], metrics: Metrics, resources: contextlib.ExitStack) -> None:
    store = realms[0].store
    _time_calls(store, _STORE_CALLS, ("store", "store"), metrics)
    for name, directory in realms[0].directories.items():
        _time_calls(directory, _DIRECTORY_CALLS, ("directory", name), metrics)
    for realm in realms:
        metrics.expect(("locks", realm.domain.name))
        for result in ("success", "failure", "locked", "unavailable"):
            metrics.expect(("logins", realm.domain.name, PasswordCredentials.kind, result))
        entries = frozenset(slot.number for slot in realm.domain.root.modules)
        realm.domain.observers.append(functools.partial(_count_login, metrics, entries))

    def count_lock(domain: str) -> None:
        metrics.count(("locks", domain))

    def note_queue(running: int, waiting: int, has_refused: bool) -> None:
        metrics.set(("hashes_running",), running)
        metrics.set(("hashes_waiting",), waiting)
        if has_refused:
            metrics.count(("hashes_refused",))

    counters.lock_observers[store] = count_lock
    queue.observers.append(note_queue)
    resources.callback(queue.observers.remove, note_queue)


def _count_login(metrics: Metrics, entries: frozenset[str], result: LoginResult) -> None:
    if not result.is_paused:
        metrics.count(("logins", result.domain, result.via, result.outcome))
    spent = defaultdict[tuple[str, str], float](float)
    for module, number, phase, seconds in result.trace.durations() if result.trace else ():
        # A trace also has the votes of groups, and the aborts of modules that never ran.
        if number in entries and (phase != "abort" or (module, number) in spent):
            spent[module, number] += seconds
    for entry, seconds in spent.items():
        metrics.time(("module_seconds", result.domain, *entry), seconds)


def _time_calls(
    backend: object, methods: Sequence[str], labels: tuple[str, str], metrics: Metrics
) -> None:
    """Wrap the methods on the instance, which works for a third party's directory too."""
    seconds, errors = ("backend_seconds", *labels), ("backend_errors", *labels)
    metrics.expect(errors)

    def timed(method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        if _calling.get() is backend:
            return method(*arguments, **keywords)
        token, began = _calling.set(backend), time.perf_counter()
        try:
            return method(*arguments, **keywords)
        except Exception as error:
            if isinstance(error, DirectoryUnavailableError) or not isinstance(error, _ANSWERS):
                metrics.count(errors)
            raise
        finally:
            _calling.reset(token)
            metrics.time(seconds, time.perf_counter() - began)

    for name in methods:
        vars(backend)[name] = functools.partial(timed, getattr(backend, name))
