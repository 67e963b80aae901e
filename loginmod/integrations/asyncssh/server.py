"""One SSH connection's login, and its session."""

import asyncio
import functools
import hashlib
import logging
from collections.abc import Awaitable, Sequence
from typing import Any

import asyncssh

import loginmod
from loginmod.integrations.asyncssh import questions
from loginmod.integrations.asyncssh.questions import Challenge

log = logging.getLogger("loginmod.logins")

_PASSWORD: Challenge = "", "", "", [("Password: ", False)]
_NO_PASSKEY = "A passkey can be used only in a browser."
#: An event loop keeps only weak references to its tasks.
_cleanups: set[asyncio.Future[None]] = set()


def server_factory(manager: loginmod.AuthenticationManager) -> type[asyncssh.SSHServer]:
    """Return an `SSHServer` class that signs users in through `manager`.

    Pass the class, or a subclass of it, as the first argument of `asyncssh.create_server`. After a
    login, a connection's `get_extra_info("loginmod.session")` returns its session.
    """
    return type("Server", (_Server,), {"_manager": manager})


class _Server(asyncssh.SSHServer):
    _manager: loginmod.AuthenticationManager
    _session: loginmod.Session | None = None
    #: The name that the client gave for `_session`.
    _username: str | None = None
    #: The question that is on the user's screen, and the ticket of its paused login.
    _question: loginmod.InputRequiredError | None = None
    _ticket: str | None = None
    #: A hash of the last name and password that were wrong.
    _wrong: bytes | None = None

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn

    def connection_lost(self, exc: Exception | None) -> None:
        self._start_again()

    def begin_auth(self, username: str) -> bool:
        # Otherwise asyncssh would accept a listed key, and the client would never try a password.
        self._connection.set_authorized_keys(None)
        return True

    def password_auth_supported(self) -> bool:
        return True

    def kbdint_auth_supported(self) -> bool:
        return True

    def validate_gss_principal(self, username: str, user_principal: str, host: str) -> bool:
        # By default asyncssh admits a Kerberos principal of the same name, without the stack.
        return False

    async def validate_password(self, username: str, password: str) -> bool:
        return await self._log_in(username, password, can_ask=False) is True

    def get_kbdint_challenge(self, username: str, lang: str, submethods: str) -> Challenge:
        self._start_again()
        return _PASSWORD

    async def validate_kbdint_response(
        self, username: str, responses: Sequence[str]
    ) -> bool | Challenge:
        if not (self._question and self._ticket):
            return len(responses) == 1 and await self._log_in(username, responses[0], can_ask=True)
        answers = questions.answers(self._question, responses)
        choice = questions.choice(self._question, responses)
        return await self._outcome(self._manager.aresume(self._ticket, answers, choose=choice))

    def auth_completed(self) -> None:
        connection, session = self._connection, self._session
        try:
            if session is None or connection.get_extra_info("username") != self._username:
                raise loginmod.LoginError(reason="asyncssh admitted a user without the stack")
            self._manager.hold(session, functools.partial(self._close, "Your session has ended."))
        except loginmod.LoginError as error:
            log.warning("closing an SSH connection: %s", error.reason)
            self._close(error.public_message)
            return
        # `JDoe` and `jdoe@example.org` must get the same home folder.
        extra: dict[str, Any] = {"username": session.identity.user_id, "loginmod.session": session}
        connection.set_extra_info(**extra)

    async def _log_in(self, username: str, password: str, *, can_ask: bool) -> bool | Challenge:
        self._start_again()
        # A client tries one password by both methods, which must count as one guess.
        attempt = hashlib.sha256(repr((username, password)).encode()).digest()
        if attempt == self._wrong:
            return False
        self._username, credentials = username, loginmod.PasswordCredentials(username, password)
        login = self._manager.alogin(credentials, self._client(), resumable=can_ask)
        return await self._outcome(login, attempt)

    async def _outcome(
        self, step: Awaitable[loginmod.Session], attempt: bytes | None = None
    ) -> bool | Challenge:
        """Run the login until it ends, or until the user must see something."""
        tried: list[str] = []
        while True:
            try:
                self._session = await self._finished(step)
            except loginmod.LoginError as error:
                refusal = error
            else:
                self._question = self._ticket = None
                return True
            if not (isinstance(refusal, loginmod.InputRequiredError) and refusal.ticket):
                if isinstance(refusal, loginmod.BadCredentialsError):
                    self._wrong = attempt
                return self._refuse(loginmod.advice_on(refusal))
            is_new, self._ticket = refusal.ticket != self._ticket, refusal.ticket
            if questions.needs_a_browser(refusal):
                others = [each for each in refusal.alternatives if each not in tried]
                if not others:
                    return self._refuse(_NO_PASSKEY)
                tried.append(others[0])
                step = self._manager.aresume(refusal.ticket, {}, choose=others[0])
            elif refusal.poll_after is not None and not is_new:
                await asyncio.sleep(refusal.poll_after)
                step = self._manager.aresume(refusal.ticket, {})
            else:
                self._question, notice = refusal, _NO_PASSKEY if tried else ""
                if isinstance(refusal, loginmod.WrongAnswerError):
                    notice = loginmod.advice_on(refusal)
                challenge = questions.challenge(refusal, notice)
                if banner := questions.banner(refusal, instructions=challenge[1]):
                    self._connection.send_auth_banner(banner)
                return challenge

    async def _finished(self, step: Awaitable[loginmod.Session]) -> loginmod.Session:
        """If the client leaves meanwhile, let the step finish, so that its ticket is not lost."""

        async def undo() -> None:
            try:
                await self._manager.alogout(await task)
            except loginmod.InputRequiredError as question:
                await self._manager.acancel(question.ticket)

        try:
            return await asyncio.shield(task := asyncio.ensure_future(step))
        except asyncio.CancelledError:
            _in_background(undo())
            raise

    def _refuse(self, message: str) -> bool:
        self._start_again()
        if message != loginmod.LoginError.public_message:
            self._connection.send_auth_banner(f"{message}\n")
        return False

    def _start_again(self) -> None:
        """Cancel the previous attempt's paused login, and end its session."""
        if self._ticket:
            _in_background(self._manager.acancel(self._ticket))
        if self._session:
            _in_background(self._manager.alogout(self._session))
        self._session = self._question = self._ticket = None

    def _close(self, message: str) -> None:
        self._connection.disconnect(asyncssh.DISC_BY_APPLICATION, message)

    def _client(self) -> loginmod.Client:
        peer, version = map(self._connection.get_extra_info, ("peername", "client_version"))
        # A Unix socket has no address.
        address = peer[0] if isinstance(peer, tuple) else None
        return loginmod.Client(address, user_agent=version or "")


def _in_background(work: Awaitable[None]) -> None:
    async def logged() -> None:
        try:
            await work
        except loginmod.LoginError as error:
            log.warning("after an SSH client had left: %r", error.reason)

    _cleanups.add(task := asyncio.ensure_future(logged()))
    task.add_done_callback(_cleanups.discard)
