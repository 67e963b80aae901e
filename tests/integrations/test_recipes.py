"""The servers of the page on embedding, as it prints them, with real clients."""

import asyncio
import contextlib
import ftplib
import functools
import re
import runpy
import smtplib
import ssl
import threading

import asyncssh
import pytest
import yaml
from aiosmtpd.controller import Controller

import loginmod
from loginmod.sessions import holds
from tests.examples import documented
from tests.servers.certificates import issue
from tests.servers.process import free_port, wait_for
from tests.support import people

# pyftpdlib needs asyncore, which Python has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:The asyn(core|chat) module:DeprecationWarning")


@pytest.fixture
def recipe(load, monkeypatch, tmp_path):
    monkeypatch.setattr(holds, "INTERVAL", 0.02)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "files").mkdir()
    (tmp_path / "files" / "report.txt").touch()
    config = yaml.safe_load(documented("embedding.md", "security.yaml"))
    security = load(config | {"directories": people()})
    monkeypatch.setattr(loginmod, "load", lambda path: security)

    def recipe(name, **replaced):
        text = documented("embedding.md", name)
        (tmp_path / name).write_text(
            re.sub(r"\w+", lambda word: replaced.get(word[0], word[0]), text)
        )
        return runpy.run_path(name)

    recipe.directory = security.directory("people")
    return recipe


def test_ssh(recipe):
    async def greeting():
        key, listen = asyncssh.generate_private_key("ssh-ed25519"), page["listen"]
        options = {"known_hosts": None, "client_keys": None, "config": None, "gss_host": None}
        async with await listen("127.0.0.1", 0, key) as server:
            address = "127.0.0.1", server.get_port()
            async with asyncssh.connect(
                *address, **options, username="JOHN", password="secret"
            ) as c:
                said = (await c.run()).stdout
                async with c.start_sftp_client() as sftp:
                    assert "report.txt" in await sftp.listdir("/")
            await asyncio.to_thread(wait_for, lambda: not page["manager"].sessions(), "the logout")
        return said

    page = recipe("ssh_server.py")
    assert asyncio.run(greeting()) == "Hello, john\n"


@pytest.mark.parametrize("has_tls", [False, True])
def test_ftp(recipe, tmp_path, has_tls):
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import ThreadedFTPServer

    page = recipe("ftp_server.py", **({"FTPHandler": "TLS_FTPHandler"} if has_tls else {}))
    ca, page["Handler"].certfile, page["Handler"].keyfile = map(str, issue(tmp_path))
    tls = functools.partial(ftplib.FTP_TLS, context=ssl.create_default_context(cafile=ca))
    manager, page["Handler"].auth_failed_timeout = page["manager"], 0
    server = ThreadedFTPServer(("127.0.0.1", 0), page["Handler"], IOLoop())
    # All servers share this event, which the last test's has set.
    server._exit, is_done = threading.Event(), threading.Event()

    def serve():
        while not is_done.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    def connect():
        ftp = stack.enter_context(contextlib.closing((tls if has_tls else ftplib.FTP)(timeout=30)))
        ftp.connect(*server.address)
        return ftp

    with contextlib.ExitStack() as stack:
        (thread := threading.Thread(target=serve)).start()
        stack.callback(thread.join)
        stack.callback(is_done.set)
        ftp = connect()
        with pytest.raises(ftplib.error_perm, match="530 Sign-in failed"):
            ftp.login("john", "wrong")
        ftp.login("john", "secret")
        ftp.login("john", "secret")
        assert ftp.nlst() == ["report.txt"]
        assert [each.client.ip for each in manager.sessions()] == ["127.0.0.1"] * 2
        ftp.quit()
        wait_for(lambda: not manager.sessions(), "the logout")
        (ftp := connect()).login("john", "secret")
        manager.revoke_user("john")
        assert ftp.sock.recv(1) == b""


def test_mail_counts_a_typo_once(recipe):
    def attempt(password):
        with smtplib.SMTP("127.0.0.1", server.port, "client.test") as client:
            try:
                return client.login("john", password)[0]
            except smtplib.SMTPAuthenticationError as error:
                return error.smtp_code

    page = recipe("smtp_server.py")
    options = {"authenticator": page["authenticator"], "auth_require_tls": False}
    server = Controller(object(), "127.0.0.1", free_port(), server_hostname="mail.test", **options)
    server.start()
    try:
        assert [attempt(each) for each in ("a", "b", "c", "d", "secret")] == [535] * 4 + [235]
        assert (recipe.directory.checks, page["manager"].sessions()) == (5, [])
        recipe.directory.down = True
        assert attempt("secret") == 454
    finally:
        server.stop()
