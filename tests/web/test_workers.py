"""One site under gunicorn, uvicorn and uWSGI, with several worker processes."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

import loginmod
from tests.hashing import PASSWORD, directory
from tests.monitoring import metrics_of, total
from tests.servers.ldap import OpenLDAP, group, person
from tests.servers.process import wait_for
from tests.servers.redis import Redis
from tests.servers.sql import PostgreSQL
from tests.servers.workers import COMMANDS, Workers
from tests.support import in_parallel, people
from tests.web.sites import PRIVATE, Visitor

USERS = [f"user{n}" for n in range(12)]
AWAITS = "tests.servers.workers:Awaits"
GEVENT = [name for name in COMMANDS if "gevent" in name]


@pytest.fixture(scope="module")
def slapd():
    with OpenLDAP([*map(person, USERS), person("early"), group("staff", *USERS)]) as server:
        yield server


@pytest.fixture(scope="module")
def rediss():
    with Redis(tls=True) as server:
        yield {"url": server.url, "ca_file": str(server.ca_file)}


@pytest.fixture
def config(tmp_path):
    def config(directories, store, modules=("password",), **domain):
        main = {"modules": list(modules), **domain}
        web = {"chain": ["form", "basic", "monitoring"], "constraints": PRIVATE}
        top = {"directories": directories, "store": store, "domains": {"main": main}, "web": web}
        (tmp_path / "security.yaml").write_text(yaml.safe_dump({"edition": 2, **top}))
        return tmp_path / "security.yaml"

    return config


def get(server, path, **more):
    """A new connection each time, so that any worker may answer."""
    with Visitor(server.url, **more) as visitor:
        return visitor.get(path)


@pytest.mark.parametrize("name", COMMANDS)
def test_logins_sessions_metrics_and_the_audit_log(name, config, slapd, rediss, tmp_path):
    audit = {"listener": "audit-log", "options": {"file": "audit.log"}}
    store = rediss | {"prefix": f"w{list(COMMANDS).index(name)}"}
    file = config(
        {"company": slapd.options(pool_size=2)},
        store,
        ["password", AWAITS],
        listeners=[audit],
        sessions={"recheck": 0.001},
    )

    def visit(user):
        with Visitor(server.url, headers={"Connection": "close"}) as visitor:
            refused = visitor.sign_in(user, "wrong").status_code
            visitor.sign_in(user)
            return refused, {visitor.who("/private") for _ in range(3)}

    early = {"LOG_IN_AT_START": "early"} if "preload" in name or name == "uwsgi" else {}
    with Workers(name, file, **early) as server:
        assert in_parallel(visit, USERS) == [(401, {user}) for user in USERS]
        for _ in range(4):
            found = metrics_of(get(server, "/metrics"))
            logins = [total(found, "logins_total", result=r) for r in ("success", "failure")]
            assert logins == [len(USERS) + len(early), len(USERS)]
        assert get(server, "/ready").json()["ready"]
        assert "Traceback" not in server.log.read_text()
        assert "several workers" not in server.log.read_text()
    lines = map(json.loads, (tmp_path / "audit.log").read_text().splitlines())
    logged = [(line["event"], line["user"]) for line in lines if line["user"] != "early"]
    kinds = "AuthenticationFailure", "LoggedIn"
    assert sorted(logged) == [(kind, user) for kind in kinds for user in sorted(USERS)]


@pytest.mark.parametrize("name", ["gunicorn sync", "gunicorn gevent --preload", "uvicorn", "uwsgi"])
def test_workers_that_share_no_store_say_so(name, config):
    with Workers(name, config(people(), {})) as server:
        for _ in range(5):
            get(server, "/private")
        assert server.log.read_text().count("several workers") in (1, 2)


@pytest.mark.parametrize("name", ["gunicorn sync --preload", "uvicorn"])
def test_one_worker_needs_no_shared_store(name, config):
    with Workers(name, config(people(), {}), workers=1) as server:
        assert get(server, "/private", auth=("john", "secret")).json()["user"] == "john"
        assert "several workers" not in server.log.read_text()


def test_counters_outlive_their_workers_and_leave_no_files_behind(config):
    file = config(people(), {"url": "sqlite:///state.db"})
    more = {"GUNICORN_CMD_ARGS": "--max-requests 2"}
    with Workers("gunicorn sync --preload", file, **more) as server:
        answers = [get(server, "/private", auth=("john", "secret")).json() for _ in range(12)]
        assert len({answer["pid"] for answer in answers}) > 4
        assert total(metrics_of(get(server, "/metrics")), "logins_total") == 12
        assert len(list(server.folder.glob("*/*/*.values"))) <= 3


@pytest.mark.parametrize("name", GEVENT)
def test_under_gevent_a_hash_holds_up_no_other_request(name, config, tmp_path):
    file, released = config(directory(tmp_path), {}), tmp_path / "released"
    with (
        Workers(name, file, workers=1, HOLD_HASHES_UNTIL=str(released)) as server,
        ThreadPoolExecutor() as pool,
    ):
        login = pool.submit(get, server, "/private", auth=("john", PASSWORD))
        try:
            wait_for((tmp_path / "released.started").exists, "the hash to start")
            assert total(metrics_of(get(server, "/metrics")), "hashes_running") == 1
        finally:
            released.touch()
        assert login.result().json()["user"] == "john"


@pytest.mark.parametrize("name", GEVENT)
def test_under_gevent_nor_does_postgresql(name, config):
    with PostgreSQL() as database, ThreadPoolExecutor() as pool:
        url = database.new_database()
        users = {"local": {"type": "sql", "url": url, "pool_size": 2, "timeout": 60}}
        file = config(users, {"url": url, "pool_size": 2, "timeout": 60})
        with loginmod.load(file) as security:
            for user in USERS:
                security.users().add(user, "secret")
        with Workers(name, file, workers=1) as server:

            def log_in(user):
                return get(server, "/private", auth=(user, "secret")).json()["user"]

            assert in_parallel(log_in, USERS) == USERS
            with database.frozen():
                login = pool.submit(log_in, "user0")
                assert get(server, "/ready").json()["store"] == "unavailable"
                assert not login.done()
            assert login.result() == "user0"


def test_under_gevent_the_applications_own_loop_leaves_a_modules_generators_alone(config):
    lockout = {"check": "brute-force", "enabled": False}
    file = config(people(), {}, ["password", "tests.servers.workers:Bans"], checks=[lockout])
    with Workers("gunicorn gevent", file, workers=1) as server:

        def ask(path):
            auth = ("john", "secret") if path == "/private" else None
            with Visitor(server.url, auth=auth) as visitor:
                count = 10 if auth else 30
                return {visitor.get(path).status_code for _ in range(count)}

        assert in_parallel(ask, ["/asyncio", "/private"]) == [{200}, {401}]
