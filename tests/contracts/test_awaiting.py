"""Modules whose phases are `async def`."""

import asyncio
import contextvars
import os
import sys
import threading

import httpx
import pytest

import loginmod
from loginmod.contracts import awaiting
from loginmod.sessions import sweeper
from tests.servers.process import wait_for
from tests.support import Stack, context, login, module, refusal, typed
from tests.web import sites

#: Each call of a phase, with the loop that it ran on.
calls = []
request_id = contextvars.ContextVar("request_id", default=None)


@pytest.fixture(autouse=True)
def _forget():
    calls.clear()


class Verifier(loginmod.LoginModule):
    async def _note(self, phase):
        await asyncio.sleep(0)
        calls.append((phase, asyncio.get_running_loop()))
        return True

    async def login(self):
        given = self.password_credentials()
        await self._note("login")
        # This needs a thread of the loop's default pool.
        if await asyncio.to_thread(str, given.password) != "secret":
            raise loginmod.BadCredentialsError
        loginmod.explain(f"request {request_id.get()}")
        self.shared_state.publish(loginmod.Identity(given.username))
        return True

    async def commit(self):
        return await self._note("commit")

    async def abort(self):
        return await self._note("abort")

    async def logout(self):
        return await self._note("logout")

    async def after_success(self):
        await self._note("after_success")


class Stuck(Verifier):
    async def login(self):
        await self._note("login")
        await asyncio.Event().wait()


VERIFIER = f"{__name__}:Verifier"
WHOLE = ["login", "commit", "after_success", "logout"]
DELEGATED = {"module": "sso-delegate", "options": {"delegate": VERIFIER}}


def phases():
    return [phase for phase, _ in calls]


def loops():
    return {loop for _, loop in calls}


@pytest.mark.parametrize("entry", [VERIFIER, DELEGATED])
def test_without_a_loop_all_phases_share_one(stack, entry):
    security = stack(entry)
    (attempt := context(security)).login()
    attempt.logout()
    assert type(refusal(security, password="wrong")) is loginmod.BadCredentialsError
    assert (phases(), len(loops())) == ([*WHOLE, "login", "abort"], 1)


@pytest.mark.parametrize("entry", [VERIFIER, DELEGATED])
def test_alogin_uses_the_callers_loop_and_context(manage, entry):
    manager, trace = manage(entry), []

    async def main():
        request_id.set(7)
        await manager.alogout(await manager.alogin(typed(), trace=trace))
        return asyncio.get_running_loop()

    assert {asyncio.run(main())} == loops()
    assert (phases(), trace[0].reason) == (WHOLE, "request 7")


def test_asgi_uses_the_applications_loop_even_for_an_expired_session(stack, clock, monkeypatch):
    monkeypatch.setattr(sweeper, "INTERVAL", 0.02)
    app = loginmod.web.ASGIMiddleware(sites.asgi, stack(VERIFIER, web={"chain": ["form"]}))

    async def main():
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://site.test") as client:
            action, hidden = sites.form_of(await client.get("/login"))
            await client.post(action, data=hidden | {"username": "john", "password": "secret"})
        clock(9 * 3600)
        await asyncio.to_thread(wait_for, lambda: "logout" in phases(), "the sweeper")
        return asyncio.get_running_loop()

    assert {asyncio.run(main())} == loops()
    assert phases() == WHOLE


def test_many_logins_leave_the_default_pool_to_the_modules(manage):
    manager = manage(VERIFIER)

    async def main():
        logins = (manager.alogin(typed(f"user{number}")) for number in range(100))
        return await asyncio.wait_for(asyncio.gather(*logins), 60)

    assert len({session.identity.user_id for session in asyncio.run(main())}) == 100


def test_a_synchronous_login_on_a_loop_does_not_wait_for_itself(stack):
    inner = stack(VERIFIER)

    async def nested(self):
        self.shared_state.publish(login(inner))
        return True

    async def main():
        return login(Stack(module(nested)))

    assert asyncio.run(main()).user_id == "john"


def test_a_phase_that_never_ends_is_cancelled_and_aborted(stack, monkeypatch):
    monkeypatch.setattr(awaiting, "TIME_LIMIT", 0.05)
    assert "TimeoutError: it ran past the limit" in refusal(stack(f"{__name__}:Stuck")).reason
    assert phases() == ["login", "abort"]


def test_a_login_is_aborted_when_its_loop_shuts_down(manage):
    manager = manage(f"{__name__}:Stuck")

    async def main():
        task = asyncio.create_task(manager.alogin(typed()))
        await asyncio.to_thread(wait_for, phases, "the login to begin")
        return task

    assert asyncio.run(main()).cancelled()
    wait_for(lambda: phases() == ["login", "abort"], "the abort")
    assert manager.sessions() == []


def test_the_abort_avoids_a_loop_that_has_begun_to_shut_down(manage):
    manager = manage(f"{__name__}:Stuck")

    async def main():
        login = asyncio.create_task(manager.alogin(typed()))
        await asyncio.to_thread(wait_for, phases, "the login to begin")
        # As `asyncio.run` does, a moment before it closes the loop.
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        await asyncio.to_thread(wait_for, lambda: "abort" in phases(), "the abort")
        return login

    assert asyncio.run(main()).cancelled()
    assert len(loops()) == 2


def test_a_forgotten_return_fails_and_an_exit_spares_the_loop(stack):
    async def forgets(self):
        await asyncio.sleep(0)

    async def exits(self):
        sys.exit(3)

    assert "not True or False" in refusal(Stack(module(forgets))).reason
    with pytest.raises(SystemExit):
        login(Stack(module(exits)))
    assert login(stack(VERIFIER)).user_id == "john"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_a_loop_of_its_own(stack):
    security = stack(VERIFIER)
    login(security)
    if (child := os.fork()) == 0:
        try:
            threading.Timer(30, os._exit, [2]).start()
            login(security)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


def test_the_contract_can_be_checked():
    loginmod.testing.check_module(Verifier, credentials=typed())
    assert set(phases()) == {*WHOLE, "abort"}
