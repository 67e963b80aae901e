from loginmod import Client
from tests.servers.process import free_port
from tests.servers.sql import execute
from tests.support import people, typed


def listeners(url):
    return [{"listener": "session-log", "options": {"url": url}}]


def test_it_records_who_from_where_when_and_how_it_ended(manage, database_url, clock):
    rule = {"who": "Everyone", "may_become": "Everyone"}
    manager = manage(
        directories=people(mary=[]), listeners=listeners(database_url), substitution=[rule]
    )
    sessions = [manager.login(typed(), Client(f"192.0.2.{n}", user_agent="a'\n")) for n in range(3)]
    manager.logout(manager.substitute_user(sessions[0], "mary"))
    manager.revoke(sessions[1])
    clock(2000)
    manager.end_expired()
    manager.login(typed(), Client("192.0.2.3"))
    columns = "user_id, ip, user_agent, acted_as, ended_by, ended_at >= started_at"
    assert execute(database_url, f"SELECT {columns} FROM loginmod_session_log ORDER BY ip") == [
        ("john", "192.0.2.0", "a'\\n", "mary\n", "logout", True),
        ("john", "192.0.2.1", "a'\\n", "", "revoked", True),
        ("john", "192.0.2.2", "a'\\n", "", "expired", True),
        ("john", "192.0.2.3", "", "", None, None),
    ]


def test_a_log_that_is_down_is_reported_and_stops_nobody(manage, caplog):
    assert manage(listeners=listeners(f"mysql://127.0.0.1:{free_port()}/x")).login(typed())
    assert "was not recorded" in caplog.text
