"""Passwords and certificates that change while loginmod runs."""

import time

import pytest
import trustme

from loginmod.database import pool
from tests.servers.certificates import CA, issue
from tests.servers.ldap import READER, OpenLDAP, person
from tests.servers.redis import PASSWORD, Cluster, Redis, SentinelGroup
from tests.servers.sql import MariaDB, MariaDBWithTls, PostgreSQL, execute
from tests.support import in_parallel, outcome, typed

DOWN = "DirectoryUnavailableError"
STRANGER = trustme.CA()


@pytest.fixture
def secret(tmp_path):
    return tmp_path / "secret"


@pytest.fixture
def slapd():
    with OpenLDAP([person("john")]) as server:
        yield server


def set_reader(slapd, password):
    """Change the service account's password, and end the connections that the old one opened."""
    with slapd.admin() as admin:
        admin.modify(READER, {"userPassword": [("MODIFY_REPLACE", [password])]})
    with slapd.stopped():
        pass


@pytest.fixture
def company(manage, slapd, secret):
    secret.write_text("reader-secret\n")
    manager = manage(directories={"company": slapd.options(bind_password="${file:secret}")})
    assert outcome(manager.login, typed()) == "ok"
    return manager


def reader_binds(slapd):
    return slapd.count(rf'BIND dn="{READER}" method=128')


@pytest.mark.parametrize("saved", ["new\n", "new\r\n", "\ufeffnew"])
def test_a_new_bind_password_costs_one_refused_bind_and_no_login(company, slapd, secret, saved):
    secret.write_bytes(saved.encode())
    set_reader(slapd, "new")
    assert in_parallel(lambda _: outcome(company.login, typed()), range(4)) == ["ok"] * 4
    assert slapd.count("err=49") == 1


def test_a_file_that_changes_first_is_not_used_yet(company, slapd, secret):
    secret.write_text("new")
    set_reader(slapd, "reader-secret")
    assert outcome(company.login, typed()) == "ok"


def test_a_file_that_changes_last_ends_the_pause(company, slapd, secret):
    set_reader(slapd, "new")
    assert [outcome(company.login, typed()) for _ in range(3)] == [DOWN] * 3
    secret.write_text("new")
    assert outcome(company.login, typed()) == "ok"
    assert slapd.count("err=49") == 1


@pytest.mark.parametrize("damage", ["empty", "missing"])
def test_an_unusable_file_never_makes_an_anonymous_bind(company, slapd, secret, damage):
    secret.write_text("") if damage == "empty" else secret.unlink()
    set_reader(slapd, "new")
    before = reader_binds(slapd)
    assert [outcome(company.login, typed()) for _ in range(2)] == [DOWN] * 2
    assert reader_binds(slapd) == before + 1


def test_ldap_follows_its_ca_file_both_ways(manage, slapd, tmp_path, caplog):
    STRANGER.cert_pem.write_to_path(file := tmp_path / "ca.pem")
    manager = manage(directories={"company": slapd.options(ca_file=str(file))})
    results = [outcome(manager.login, typed())]
    for content in (CA.cert_pem.bytes(), b"-----BEGIN CERT", STRANGER.cert_pem.bytes()):
        file.write_bytes(content)
        with slapd.stopped():
            pass
        results.append(outcome(manager.login, typed()))
    assert results == [DOWN, "ok", "ok", DOWN]
    assert caplog.text.count("new TLS files are not used yet") == 1


def test_redis_gets_a_new_client_certificate(stack, tmp_path):
    with Redis("tls-auth-clients yes", tls=True) as redis:
        _, certificate, key = issue(tmp_path, stem="client", ca=STRANGER)
        files = {"ca_file": redis.ca_file, "cert_file": certificate, "key_file": key}
        options = {"url": redis.url} | {name: str(path) for name, path in files.items()}
        store = stack("password", store=options).store
        assert outcome(store.get, "kind", "key") == "StoreUnavailableError"
        issue(tmp_path, stem="client")
        assert outcome(store.get, "kind", "key") == "ok"


@pytest.mark.parametrize("kind", [Redis, SentinelGroup, Cluster])
@pytest.mark.parametrize("held", ["password", "whole URL"])
def test_a_new_redis_password(manage, secret, kind, held, caplog):
    with kind() as server:
        is_whole = held == "whole URL"
        secret.write_text(server.url if is_whole else PASSWORD)
        url = "${file:secret}" if is_whole else server.url.replace(PASSWORD, "${file:secret}")
        manager = manage(store={"url": url})
        session = manager.login(typed())
        nodes = getattr(server, "nodes", [server])
        for node in nodes.values() if isinstance(nodes, dict) else nodes:
            with node.connect(password=PASSWORD) as link:
                link.execute_command("CONFIG", "SET", "requirepass", "n@w")
                link.execute_command("CLIENT", "KILL", "TYPE", "normal", "USER", "default")
        secret.write_text(server.url.replace(PASSWORD, "n%40w") if is_whole else "n@w")
        assert all(in_parallel(manager.session, [session.id] * 4))
        assert manager.session(session.id).key == session.key
        assert "n@w" not in caplog.text


class AskingPostgreSQL(PostgreSQL):
    def prepare(self):
        super().prepare()
        rules = self.folder / "data" / "pg_hba.conf"
        rules.write_text(f"host all app 127.0.0.1/32 scram-sha-256\n{rules.read_text()}")


@pytest.fixture
def no_idle_connections(monkeypatch):
    monkeypatch.setattr(pool, "MAX_CONNECTION_AGE", 0.01)


@pytest.mark.parametrize("kind", [AskingPostgreSQL, MariaDB])
def test_a_new_sql_password(manage, secret, kind, no_idle_connections):
    with kind() as server:
        admin = server.new_database()
        if kind is MariaDB:
            execute(admin, "GRANT ALL ON *.* TO app@'127.0.0.1' IDENTIFIED BY 'old'")
            change = "ALTER USER app@'127.0.0.1' IDENTIFIED BY '{}'"
        else:
            execute(admin, "CREATE USER app SUPERUSER PASSWORD 'old'")
            change = "ALTER USER app PASSWORD '{}'"
        secret.write_text("old")
        url = admin.replace("admin:db-secret", "app:${file:secret}")
        manager = manage(directories={"local": {"type": "sql", "url": url}}, store={"url": url})
        manager.security.users().add("john", "secret")
        results = []
        for in_server, in_file in (("n@w/1", "n@w/1"), ("2", "n@w/1"), ("2", "2"), ("2", "3")):
            execute(admin, change.format(in_server))
            secret.write_text(in_file)
            time.sleep(0.02)
            results.append(outcome(manager.login, typed()))
        assert results == ["ok", "StoreUnavailableError", "ok", "ok"]
        # An outage is no reason to give up the password that works.
        with server.stopped():
            assert outcome(manager.login, typed()) == "StoreUnavailableError"
        assert outcome(manager.login, typed()) == "ok"


def test_sql_follows_its_ca_file(stack, tmp_path):
    STRANGER.cert_pem.write_to_path(file := tmp_path / "ca.pem")
    with MariaDBWithTls() as server:
        url = f"{server.new_database()}?ssl-mode=VERIFY_CA&ssl-ca={file}"
        store = stack("password", store={"url": url}).store
        assert outcome(store.get, "kind", "key") == "StoreUnavailableError"
        CA.cert_pem.write_to_path(file)
        assert outcome(store.get, "kind", "key") == "ok"
