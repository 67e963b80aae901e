"""A real asyncssh server, with asyncssh's client and OpenSSH's."""

import asyncio
import contextlib
import functools
import os
import re
import threading

import asyncssh
import pytest

from loginmod.integrations.asyncssh import server_factory
from loginmod.sessions import holds
from tests.authenticator import Authenticator, factor
from tests.elsewhere import PROMPT, PUSH
from tests.own_modules import own
from tests.servers.process import wait_for
from tests.servers.products import OpenSSH
from tests.support import code, enrol, typed

KEY = asyncssh.generate_private_key("ssh-ed25519")
KEYBOARD, PASSWORD = "keyboard-interactive", "password"


@pytest.fixture(autouse=True)
def _quick_checks(monkeypatch):
    monkeypatch.setattr(holds, "INTERVAL", 0.02)


def in_a_loop(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


async def until(condition):
    await asyncio.to_thread(wait_for, condition, "the server to catch up")


async def shell(process):
    session = process.get_extra_info("loginmod.session")
    process.stdout.write(f"{process.get_extra_info('username')} {sorted(session.identity.roles)}")
    process.exit(0)


class Person(asyncssh.SSHClient):
    """Types these answers in turn, and then gives up. An answer may depend on the screen."""

    def __init__(self, answers):
        self.answers, self.screen, self.echoed, self.has_begun = list(answers), "", [], False

    def auth_banner_received(self, message, language):
        self.screen += message

    def kbdint_auth_requested(self):
        has_begun, self.has_begun = self.has_begun, True
        return None if has_begun else ""

    def kbdint_challenge_received(self, title, instructions, language, prompts):
        self.screen += "\n".join([title, instructions, *(text for text, _ in prompts), ""])
        self.echoed += [echo for _, echo in prompts]
        if len(self.answers) < len(prompts):
            return None
        given = [self.answers.pop(0) for _ in prompts]
        return [each(self.screen) if callable(each) else each for each in given]


class Server:
    def __init__(self, port):
        self.port = port

    def connect(self, name, **more):
        plain = {"known_hosts": None, "client_keys": None, "agent_path": None, "gss_host": None}
        return asyncssh.connect("127.0.0.1", self.port, username=name, config=None, **plain | more)

    async def run(self, name, **more):
        try:
            async with self.connect(name, **more) as connection:
                return (await connection.run("whoami")).stdout
        except asyncssh.Error:
            return None

    async def type(self, name, *answers):
        self.person = Person(answers)
        return await self.run(name, client_factory=lambda: self.person, preferred_auth=KEYBOARD)


@contextlib.asynccontextmanager
async def serving(company, overrides=(), **more):
    options = {"server_host_keys": [KEY], "process_factory": shell, "gss_host": None} | more
    factory = type("Own", (server_factory(company.manager),), dict(overrides))
    async with await asyncssh.create_server(factory, "127.0.0.1", 0, **options) as listener:
        yield Server(listener.get_port())
        # However a connection went, its login is aborted or logged out, and only once.
        await until(lambda: company.unfinished() == [])
        assert company.manager.sessions() == []


@pytest.mark.parametrize("method", [PASSWORD, KEYBOARD])
@in_a_loop
async def test_a_session_lasts_as_long_as_the_connection(company_of, method):
    async with serving(company := company_of()) as server:
        assert await server.run("john", password="wrong", preferred_auth=method) is None
        async with server.connect("JOHN", password="secret", preferred_auth=method) as connection:
            assert (await connection.run("whoami")).stdout == "john ['staff']"
            (session,) = company.manager.sessions()
            assert (session.client.ip, session.client.api) == ("127.0.0.1", False)


@in_a_loop
async def test_a_revocation_closes_only_that_users_connections(company_of):
    async with (
        serving(company := company_of()) as server,
        server.connect("john", password="secret") as john,
        server.connect("mary", password="secret") as mary,
    ):
        company.manager.revoke_user("john")
        await asyncio.wait_for(john.wait_closed(), 30)
        assert (await mary.run("whoami")).stdout.startswith("mary")


@in_a_loop
async def test_a_typo_counts_once_and_the_lockout_is_by_address(company_of, ldap):
    async with serving(company_of()) as server:
        for _ in range(5):
            assert await server.run("guessed", password="wrong") is None
        assert ldap.binds("guessed") == 5
        assert await server.type("guessed", "secret") is None
        assert "Too many attempts" in server.person.screen
        assert await server.run("guessed", password="secret", local_addr=("127.0.0.2", 0))


@in_a_loop
async def test_an_outage_is_shown_as_one(company_of, ldap):
    async with serving(company_of()) as server:
        with ldap.stopped():
            assert await server.type("john", "secret") is None
        assert "unavailable" in server.person.screen


@in_a_loop
async def test_a_code_is_asked_for_and_may_be_mistyped(company_of):
    secret = enrol((company := company_of()).security, "ada")
    async with serving(company) as server:
        assert await server.run("ada", password="secret") is None
        assert await server.type("ada", "secret", "000000", code(secret)) == "ada ['staff']"
        assert "That code is wrong" in server.person.screen
        assert server.person.echoed == [False] * 3


@in_a_loop
async def test_a_users_own_question_has_every_kind_of_field(company_of):
    async with serving(company_of(own("Terms"))) as server:
        assert await server.type("john", "secret", "green", "J", "y", "red", "J", "y")
        for text in ("Your team (red, blue & green): ", "terms (yes/no): ", "does not fit"):
            assert text in server.person.screen
        assert await server.type("john", "secret", "red", "J", "no") is None
        assert "tick the box" in server.person.screen
        # This user walks away from the question.
        assert await server.type("john", "secret") is None


@in_a_loop
async def test_a_new_user_can_enrol_from_the_terminal(company_of):
    app = {"module": "totp", "options": {"enroll": True, "url": "sqlite:///other.db"}}

    def from_the_app(screen):
        return code(re.search(r"(?m)^  ([A-Z2-7 ]{26,})$", screen)[1].replace(" ", ""))

    async with serving(company_of(app)) as server:
        assert await server.type("john", "secret", from_the_app, "yes"), server.person.screen
        assert "█" in server.person.screen
        assert "\x1b" not in server.person.screen


@pytest.mark.parametrize("answer", ["approved", "denied"])
@in_a_loop
async def test_a_push_is_sent_once_and_waited_for(company_of, phone, answer):
    phone.answer = lambda: "pending" if phone.polls < 4 else answer
    async with serving(company_of(PUSH)) as server:
        assert bool(await server.type("john", "secret")) == (answer == "approved")
    assert (phone.sent, server.person.screen.count("Approve on your <phone>")) == (1, 1)


@pytest.mark.parametrize("polls", [1, 3])
@in_a_loop
async def test_a_user_who_leaves_while_a_module_runs_is_aborted(company_of, phone, polls):
    has_left = threading.Event()
    phone.answer = lambda: (phone.polls < polls or has_left.wait(30)) and "pending"
    async with serving(company_of(PUSH)) as server:
        attempt = asyncio.create_task(server.type("john", "secret"))
        await until(lambda: phone.polls >= polls)
        attempt.cancel()
        await asyncio.wait([attempt])
        await asyncio.sleep(0.1)
        has_left.set()
        assert attempt.cancelled()


@in_a_loop
async def test_another_factor_is_chosen_by_name_and_a_redirect_is_pasted_back(company_of, phone):
    prompt = {"module": PROMPT, "options": {"back": "https://example.org/back?x=1"}}

    def pasted(screen):
        return phone.approve_at(re.search(r"https://other\.test\S+", screen)[0])

    def its_name(screen):
        return re.search(r"factor, type (\S+)\.", screen)[1]

    async with serving(company_of({"one_of": [PUSH, prompt]})) as server:
        assert await server.type("john", "secret", its_name, pasted), server.person.screen


@in_a_loop
async def test_a_passkey_is_passed_over_for_another_factor_or_refused(company_of, phone):
    phone.answer, passkey = lambda: "approved", factor(url="sqlite:///passkeys.db")
    john = company_of().manager.login(typed(), session=False).identity
    for factors, is_admitted in (({"one_of": [passkey, PUSH]}, True), (passkey, False)):
        company = company_of(factors)
        Authenticator().register(company.security.passkeys(), john)
        async with serving(company) as server:
            assert bool(await server.type("john", "secret")) == is_admitted
        assert is_admitted or "only in a browser" in server.person.screen


@in_a_loop
async def test_choosing_the_passkey_leads_back_to_the_code(company_of):
    app = {"module": "totp", "options": {"url": "sqlite:///other.db"}}
    company = company_of({"one_of": [factor(url="sqlite:///passkeys.db"), app]})
    john = company_of().manager.login(typed(), session=False).identity
    Authenticator().register(company.security.passkeys(), john)
    *_, entry = company.security._domain("main").all_entries()
    secret = entry.options.enrolments.enrol(john, "test")[0]
    async with serving(company) as server:
        assert await server.type("john", "secret", "passkey", code(secret)), server.person.screen
        assert "only in a browser" in server.person.screen


@in_a_loop
async def test_a_listed_key_is_not_enough_and_the_password_still_works(company_of):
    keys = asyncssh.import_authorized_keys(KEY.export_public_key().decode())
    async with serving(company_of(), authorized_client_keys=keys) as server:
        assert await server.run("john", client_keys=[KEY]) is None
        assert await server.run("john", client_keys=[KEY], password="secret")


@in_a_loop
async def test_a_subclass_cannot_admit_a_user_without_the_stack(company_of, caplog):
    async with serving(company_of(), {"begin_auth": lambda self, name: False}) as server:
        assert await server.run("john") is None
    assert "without the stack" in caplog.text


async def openssh(company, name, answers, folder):
    """Return the output and the screen. `answers` has the cases of a shell's `case` on a prompt."""
    (askpass := folder / "askpass").write_text(f'#!/bin/sh\ncase "$1" in {answers} esac\n')
    askpass.chmod(0o700)
    options = (
        "StrictHostKeyChecking=no",
        "UserKnownHostsFile=/dev/null",
        "NumberOfPasswordPrompts=1",
    )
    more = {"SSH_ASKPASS": str(askpass), "SSH_ASKPASS_REQUIRE": "force", "LC_ALL": "C.UTF-8"}
    async with serving(company) as server:
        ssh = await asyncio.create_subprocess_exec(
            OpenSSH().client,
            *("-nF", "none", "-p", str(server.port), *(f"-o{each}" for each in options)),
            *("-oPubkeyAuthentication=no", f"{name}@127.0.0.1", "whoami"),
            env=os.environ | more,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
        return [each.decode() for each in await ssh.communicate()]


@in_a_loop
async def test_openssh_answers_a_code(company_of, tmp_path):
    secret = enrol((company := company_of()).security, "ada")
    answers = f"*Password*) echo secret;; *code*) echo {code(secret)};;"
    assert (await openssh(company, "ada", answers, tmp_path))[0] == "ada ['staff']"


@in_a_loop
async def test_openssh_shows_the_qr_code_and_the_key_of_a_new_app(company_of, tmp_path):
    app = {"module": "totp", "options": {"enroll": True, "url": "sqlite:///other.db"}}
    answers = "*Password*) echo secret;; *) exit 1;;"
    _, screen = await openssh(company_of(app), "john", answers, tmp_path)
    assert screen.count("█") > 100
    assert re.search(r"(?m)^  [A-Z2-7 ]{26,}\r?$", screen), screen
