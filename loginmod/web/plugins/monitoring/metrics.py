"""The metrics: what they are called, how they are counted, and how Prometheus gets them."""

import bisect
import itertools
import logging
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from loginmod.model.process import PerProcess
from loginmod.web.plugins.monitoring import slots
from loginmod.web.plugins.monitoring.slots import Key

log = logging.getLogger("loginmod")


class Family(NamedTuple):
    kind: Literal["counter", "gauge", "histogram"]
    labels: tuple[str, ...]
    help: str


#: No label holds anything that a visitor can choose.
FAMILIES = {
    "logins": Family("counter", ("domain", "via", "result"), "Logins that have ended"),
    "locks": Family("counter", ("domain",), "Locks that wrong passwords or answers have caused"),
    "module_seconds": Family(
        "histogram", ("domain", "module", "entry"), "The time that a login spends in a module"
    ),
    "backend_seconds": Family(
        "histogram", ("kind", "backend"), "The time of a call to the store or a directory"
    ),
    "backend_errors": Family("counter", ("kind", "backend"), "Calls that failed or crashed"),
    "backend_up": Family("gauge", ("kind", "backend"), "1 if a test call has just succeeded"),
    "hashes_running": Family("gauge", (), "Password hashes that are being computed"),
    "hashes_waiting": Family("gauge", (), "Password hashes that wait for their turn"),
    "hashes_refused": Family("counter", (), "Password hashes that the queue has refused"),
}
_GAUGES = frozenset(name for name, family in FAMILIES.items() if family.kind == "gauge")
#: The upper ends of a histogram's buckets, in seconds.
_BOUNDS = 0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 5, 10, float("inf")
_BUCKETS = tuple(map(floatToGoString, _BOUNDS))


class Metrics:
    """The counters. An error in storing them fails no login: it is logged, and `text` raises."""

    def __init__(self, site: str) -> None:
        """`site` is the same in all the workers of one server, and can be part of a file name."""
        self._site, self._slot = site, PerProcess(self._open)
        self._fault: OSError | None = None
        self._is_closed = False
        self._zeros: dict[Key, float] = {}

    def _open(self) -> slots.Slot | None:
        try:
            return None if self._is_closed else slots.Slot(slots.folder_for(self._site), _GAUGES)
        except OSError as error:
            self._fail(error)
            return None

    def _fail(self, error: OSError) -> None:
        if self._fault is None:
            log.error("the metrics cannot be kept: %s; check the folder that TMPDIR names", error)
        self._fault = error

    def expect(self, key: Key) -> None:
        """Show a counter as 0 until it is used, or Prometheus would miss its first rise."""
        self._zeros[key] = 0

    def count(self, key: Key) -> None:
        self._change(operator.add, (key, 1))

    def time(self, key: Key, seconds: float) -> None:
        bucket = _BUCKETS[bisect.bisect_left(_BOUNDS, seconds)]
        self._change(operator.add, ((*key, bucket), 1), ((*key, "sum"), seconds))

    def set(self, key: Key, value: float) -> None:
        self._change(lambda old, new: new, (key, value))

    def _change(self, combine: Callable[[float, float], float], *news: tuple[Key, float]) -> None:
        if (slot := self._slot.get()) is None:
            return
        try:
            with slot.lock:
                if self._is_closed:
                    return
                for key, new in news:
                    index = slot.index(key)
                    slot.values[index] = combine(slot.values[index], new)
        except OSError as error:
            self._fail(error)

    def text(self, more: Mapping[Key, float]) -> bytes:
        """Return all workers' numbers, and `more`. Raise `OSError` rather than give wrong ones."""
        if (slot := self._slot.get()) is None or self._fault:
            raise OSError(str(self._fault))
        if slot.is_deleted:
            raise OSError(f"files in {slot.folder} have been deleted; restart the server")
        return generate_latest(
            _Totals({**self._zeros, **slots.totals(slot.folder, _GAUGES), **more})
        )

    def close(self) -> None:
        if (slot := self._slot.if_made()) and not self._is_closed:
            with slot.lock:
                self._is_closed = True
                slot.close()
        self._is_closed = True


class _Totals(Collector):
    def __init__(self, totals: Mapping[Key, float]) -> None:
        self._totals = totals

    def collect(self) -> Iterator[Metric]:
        for name, family in FAMILIES.items():
            metric, size = Metric(f"loginmod_{name}", family.help, family.kind), len(family.labels)
            found = {key[: size + 1] for key in self._totals if key[0] == name}
            for key in sorted(found) if size else [(name,)]:
                self._add_samples(metric, key, dict(zip(family.labels, key[1:], strict=True)))
            yield metric

    def _add_samples(self, metric: Metric, key: Key, labels: dict[str, str]) -> None:
        if metric.type != "histogram":
            suffix = "_total" if metric.type == "counter" else ""
            metric.add_sample(metric.name + suffix, labels, self._totals.get(key, 0))
            return
        counts = list(itertools.accumulate(self._totals.get((*key, b), 0) for b in _BUCKETS))
        for bucket, count in zip(_BUCKETS, counts, strict=True):
            metric.add_sample(f"{metric.name}_bucket", labels | {"le": bucket}, count)
        metric.add_sample(f"{metric.name}_count", labels, counts[-1])
        metric.add_sample(f"{metric.name}_sum", labels, self._totals.get((*key, "sum"), 0))
