import time

import pytest

from loginmod import Record, StoreUnavailableError
from tests.servers.sql import PostgreSQL, execute


def test_expired_rows_are_deleted(stack, database_url, clock):
    store = stack("password", store={"url": database_url}).store
    store.put("kind", "old", Record({}, time.time() + 5))
    clock(20)
    store.put("other", "new", Record({}, time.time() + 5))
    assert execute(database_url, "SELECT name FROM loginmod_records") == [("new",)]


@pytest.mark.parametrize(
    ("text", "message"), [('{"version":2}', "upgrade loginmod"), ("[]", "damaged")]
)
def test_a_record_that_cannot_be_read_is_an_outage(stack, tmp_path, text, message):
    url = f"sqlite:///{tmp_path}/state.db"
    store = stack("password", store={"url": url}).store
    store.put("kind", "key", Record({}, 2e10))
    execute(url, ("UPDATE loginmod_records SET record = :text", {"text": text}))
    with pytest.raises(StoreUnavailableError, match=message):
        store.get("kind", "key")


def test_an_outage_is_reported_and_a_restart_goes_unnoticed(stack):
    with PostgreSQL() as server:
        store = stack("password", store={"url": server.new_database(), "timeout": 1}).store
        store.put("kind", "key", Record({}, 2e10))
        for outage in (server.frozen, server.stopped):
            with outage(), pytest.raises(StoreUnavailableError) as caught:
                store.get("kind", "key")
            assert "db-secret" not in str(caught.value)
            assert store.get("kind", "key")
        with server.stopped():
            pass
        assert store.take("kind", "key")
