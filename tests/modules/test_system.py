import pytest

import loginmod
from tests.servers.process import free_port
from tests.support import SINGLE, logouts, outcome


def test_a_job_runs_as_a_user_and_is_logged_out_whatever_happens(manage, tmp_path):
    manager = manage("system", SINGLE, logouts(tmp_path / "out"))

    def job():
        with manager.system("john") as session, manager.system("john"):
            assert loginmod.current_session().identity.roles == {"staff"}
            assert (manager.session(session.id), manager.sessions()) == (None, [])
            raise KeyError

    with pytest.raises(KeyError):
        job()
    assert loginmod.current_session() is None
    assert (tmp_path / "out").read_text() == "john\n" * 2


def test_it_needs_no_store(manage):
    module = {"module": "system", "options": {"groups": ["/jobs"]}}
    manager = manage(module, SINGLE, store={"url": f"redis://127.0.0.1:{free_port()}"})
    with manager.system() as session:
        assert (session.identity.user_id, session.identity.roles) == ("system", {"jobs"})


def test_a_job_cannot_act_as_a_disabled_user(manage):
    given = loginmod.SystemCredentials("disabled")
    assert outcome(manage("system").login, given) == "AccountDisabledError"
