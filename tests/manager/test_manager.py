import asyncio
import logging
import threading

import pytest

import loginmod
from loginmod import Client
from tests.servers.process import free_port, wait_for
from tests.support import SINGLE, logouts, outcome, people, typed


def test_authenticate_leaves_nothing_behind(manage):
    manager = manage("password", "custom-membership", SINGLE)
    assert manager.authenticate(typed("JOHN")).roles == {"staff", "users"}
    assert manager.sessions() == []
    assert manager.security.registry("main").get("john") is None
    assert len(manager.security.directory("people").groups["john"]) == 1


def test_login_and_logout(manage, store_options, tmp_path):
    manager = manage("password", SINGLE, logouts(tmp_path / "out"), store=store_options)
    session = manager.login(typed(), Client("192.0.2.7"))
    found = manager.session(session.id)
    assert (found.identity, found.client.ip) == (session.identity, "192.0.2.7")
    assert outcome(manager.login, typed()) == "AlreadyLoggedInError"
    manager.logout(found)
    manager.logout(session)
    assert manager.session(session.id) is None
    assert (tmp_path / "out").read_text() == "john\n"
    assert manager.login(typed()).id != session.id


@pytest.mark.parametrize("id", [None, "", "x" * 10**6, "\ud800\0", b"bytes"], ids=range(5))
def test_a_made_up_id_finds_nothing(manage, id):
    assert manage().session(id) is None


def test_a_session_belongs_to_one_domain(load):
    security = load(
        {"directories": people(), "domains": {n: {"modules": ["password"]} for n in "ab"}}
    )
    a, b = (loginmod.AuthenticationManager(security, name) for name in "ab")
    session = a.login(typed())
    assert b.session(session.id) is None
    with pytest.raises(ValueError, match="belongs to the domain 'a'"):
        b.logout(session)


@pytest.mark.parametrize(
    "credentials",
    [
        loginmod.TrustedCredentials("john"),
        loginmod.SystemCredentials(),
        loginmod.AnonymousCredentials(),
        loginmod.RememberMeCredentials("x"),
        loginmod.TrustedClientCredentials("john", "x"),
    ],
)
def test_credentials_that_no_module_accepts(manage, credentials):
    manager = manage("password", "custom-membership", "identity-registering")
    assert outcome(manager.login, credentials) == "UnsupportedCredentialsError"


def test_revoking(manage, store_options, tmp_path):
    modules = "password", logouts(tmp_path / "out")
    manager = manage(*modules, directories=people(mary=[]), store=store_options)
    first, second, third, mary = (manager.login(typed(n)) for n in ("john", "john", "John", "mary"))
    listed = manager.sessions("JOHN")
    assert [(s.key, s.id) for s in listed] == [(s.key, None) for s in (first, second, third)]
    assert manager.session(first.key) is None
    assert [manager.revoke(listed[0]), manager.revoke(listed[0])] == [True, False]
    assert manager.revoke_user("john") == 2
    assert [s.key for s in manager.sessions()] == [mary.key]
    assert (tmp_path / "out").read_text() == "john\n" * 3


@pytest.mark.parametrize(
    "change",
    [
        lambda users: users.set_password("JOHN", "new"),
        lambda users: users.set_enabled("john", False),
        lambda users: users.remove("john"),
    ],
)
def test_changing_an_account_ends_its_sessions_and_tokens(manage, change):
    manager = manage(
        "trusted", "remember-me", directories={"own": {"type": "sql", "url": "sqlite://"}}
    )
    users = manager.security.users()
    users.add("john", None)
    session = manager.login(loginmod.TrustedCredentials("john"), remember=True)
    change(users)
    assert manager.session(session.id) is None
    token = loginmod.RememberMeCredentials(session.remember_token)
    assert outcome(manager.login, token) == "BadCredentialsError"


def test_a_login_that_overlaps_a_revocation_is_refused(manage):
    manager = manage("password", SINGLE)

    def revoke(_):
        manager.revoke_user("john")

    manager.add_listener(revoke, loginmod.events.AuthenticationSuccess)
    assert outcome(manager.login, typed()) == "LoginError"
    manager.remove_listener(revoke)
    assert manager.sessions() == []
    assert manager.login(typed())


@pytest.mark.parametrize("scheme", ["redis", "postgresql"])
def test_a_store_that_is_down_refuses_logins(manage, scheme):
    manager = manage(store={"url": f"{scheme}://127.0.0.1:{free_port()}/0"})
    for call, argument in [(manager.login, typed()), (manager.session, "id")]:
        with pytest.raises(loginmod.StoreUnavailableError, match="the store is unavailable"):
            call(argument)


def test_the_awaitable_forms_leave_the_loop_free(manage):
    manager, answered = manage(), threading.Event()
    manager.add_listener(lambda _: answered.wait(30), loginmod.events.BeforeLogin)

    async def main():
        login = asyncio.create_task(manager.alogin(typed()))
        await asyncio.sleep(0.01)
        assert not login.done()
        answered.set()
        session = await login
        assert (await manager.asession(session.id)).identity == await manager.aauthenticate(typed())
        await manager.alogout(session)
        assert await manager.asession(session.id) is None

    asyncio.run(main())


def test_a_cancelled_login_leaves_no_session(manage):
    manager, go_on, ended = manage(), threading.Event(), []
    manager.add_listener(lambda _: go_on.wait(30), loginmod.events.BeforeLogin)
    manager.add_listener(ended.append, loginmod.events.LoggedOut)

    async def main():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(manager.alogin(typed()), 0.01)
        go_on.set()
        await asyncio.to_thread(wait_for, lambda: ended, "the logout")

    asyncio.run(main())
    assert manager.sessions() == []


def test_each_task_and_thread_has_its_own_current_session(manage):
    manager, seen = manage(directories=people(mary=[])), []

    async def work(name):
        with loginmod.use_session(manager.login(typed(name))):
            await asyncio.sleep(0.01)
            thread = threading.Thread(target=lambda: seen.append(loginmod.current_session()))
            thread.start()
            thread.join()
            return (await asyncio.to_thread(loginmod.current_session)).identity.user_id

    async def main():
        return await asyncio.gather(work("john"), work("mary"))

    assert asyncio.run(main()) == ["john", "mary"]
    assert [*seen, loginmod.current_session()] == [None] * 3


def test_the_log_filter_names_the_current_user(manage, caplog):
    session = manage(directories=people(**{"a\nb": []})).login(typed("a\nb"))
    caplog.handler.addFilter(log_filter := loginmod.UserLogFilter())
    logging.getLogger("app").warning("outside")
    with loginmod.use_session(session):
        logging.getLogger("app").warning("inside")
    caplog.handler.removeFilter(log_filter)
    assert [record.user for record in caplog.records] == ["-", "a\\nb"]
