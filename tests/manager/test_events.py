import pytest

import loginmod
from loginmod import events
from tests.support import SINGLE, logouts, outcome, typed


class Closed(loginmod.Listener):
    def handle(self, event):
        if isinstance(event, events.BeforeLogin):
            raise loginmod.AccessDeniedError(self.options["why"])


def raising(error):
    def listener(event):
        raise error

    return listener


def test_the_order_of_events(manage):
    manager, heard = manage(), []
    manager.add_listener(heard.append)

    def names():
        found = " ".join(type(event).__name__ for event in heard)
        assert "secret" not in repr(heard)
        assert not any(event.session and event.session.id for event in heard)
        heard.clear()
        return found

    session = manager.login(typed())
    assert names() == (
        "BeforeLogin BeforeAuthentication AuthenticationSuccess AfterAuthentication "
        "LoggedIn AfterLogin"
    )
    manager.logout(session)
    assert names() == "BeforeLogout LoggedOut"
    outcome(manager.login, typed(password="not the secret"))
    assert names() == (
        "BeforeLogin BeforeAuthentication AuthenticationFailure AfterAuthentication AfterLogin"
    )
    manager.authenticate(typed())
    assert names() == "BeforeAuthentication AuthenticationSuccess AfterAuthentication"


@pytest.mark.parametrize("error", [loginmod.AccessDeniedError(), RuntimeError("got secret")])
@pytest.mark.parametrize(
    "event",
    [
        events.BeforeLogin,
        events.BeforeAuthentication,
        events.AuthenticationSuccess,
        events.AfterAuthentication,
    ],
)
def test_a_veto_or_a_crash_undoes_the_login(manage, event, error, caplog):
    manager = manage("password", "custom-membership", SINGLE)
    manager.add_listener(veto := raising(error), event)
    assert outcome(manager.login, typed()) != "ok"
    assert manager.sessions() == []
    assert len(manager.security.directory("people").groups["john"]) == 1
    assert "got secret" not in caplog.text
    manager.remove_listener(veto)
    assert manager.login(typed())


def test_a_veto_of_a_failure_replaces_its_error(manage):
    manager = manage()
    manager.add_listener(raising(loginmod.AccessDeniedError()), events.AuthenticationFailure)
    assert outcome(manager.login, typed(password="wrong")) == "AccessDeniedError"


@pytest.mark.parametrize("error", [loginmod.LoginError("objection"), RuntimeError("objection")])
@pytest.mark.parametrize(
    "event", [events.LoggedIn, events.AfterLogin, events.BeforeLogout, events.LoggedOut]
)
def test_the_other_events_change_nothing(manage, event, error, tmp_path, caplog):
    manager = manage("password", logouts(tmp_path / "out"))
    manager.add_listener(raising(error), event)
    manager.logout(manager.session(manager.login(typed()).id))
    assert manager.sessions() == []
    assert (tmp_path / "out").read_text() == "john\n"
    assert "objection" in caplog.text


def test_listeners_from_yaml_and_python_run_in_order(manage):
    closed = {"listener": "tests.manager.test_events:Closed"}
    manager = manage(
        listeners=[
            closed | {"options": {"why": "second"}, "order": 5},
            closed | {"options": {"why": "first"}},
        ]
    )
    with pytest.raises(loginmod.AccessDeniedError, match="first"):
        manager.login(typed())
    manager.add_listener(raising(loginmod.LoginError("earlier")), events.BeforeLogin, order=-1)
    with pytest.raises(loginmod.LoginError, match="earlier"):
        manager.login(typed())


def test_an_async_listener_is_refused(manage):
    async def listener(event):
        pass

    with pytest.raises(TypeError, match="plain function"):
        manage().add_listener(listener)
