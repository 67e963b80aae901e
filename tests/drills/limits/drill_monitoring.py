"""The cases for "Monitoring" in docs/limits.md."""

import contextlib
import json
import time

import pytest

import loginmod
from loginmod.web.plugins.monitoring.metrics import Metrics
from tests.drills.limits.table import covers, refused
from tests.support import typed
from tests.web.sites import wsgi_only


@covers("A value in the audit log")
def test_audit_value(limit, manage, tmp_path):
    def veto(event):
        raise loginmod.AccessDeniedError(reason="x" * (limit + 1))

    manager = manage(listeners=[{"listener": "audit-log", "options": {"file": "audit.log"}}])
    manager.add_listener(veto, loginmod.events.BeforeLogin)
    refused(lambda: manager.login(typed()), "x")
    assert json.loads((tmp_path / "audit.log").read_text())["reason"] == "x" * limit


@covers("Numbers in the metrics, counting each bucket of a histogram")
def test_metrics(limit, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with contextlib.closing(Metrics("drill")) as metrics:
        for n in range(limit):
            metrics.count(("locks", str(n)))
        assert metrics.text({}).count(b"\nloginmod_locks_total") == limit
        metrics.count(("locks", "one more"))
        with pytest.raises(OSError, match=f"over {limit:,}"):
            metrics.text({})


@wsgi_only
@covers("The wait of `/ready` for a backend")
def test_readiness(limit, site, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def status_if_it_takes(seconds):
        visitor = site("form", "monitoring")
        visitor.security.directory("people").find_user = lambda name: time.sleep(seconds)
        return visitor.get("/ready").status_code

    assert (status_if_it_takes(limit - 0.5), status_if_it_takes(limit + 0.5)) == (200, 503)
