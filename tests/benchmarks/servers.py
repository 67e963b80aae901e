"""Requests and form logins a second, through real servers, with Redis as the store."""

import os
import re
import subprocess
import sys
from pathlib import Path

import httpx

import loginmod
import loginmod.web
from loginmod.web.filter.csrf import token_of
from tests.benchmarks.measure import Result
from tests.servers.process import Server, program
from tests.servers.redis import Redis
from tests.support import ROOT, typed

SECONDS, CONNECTIONS = 5, 16
CSRF_SEED = "x" * 43


def wsgi_site():
    def hello(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/plain")])
        return [environ["REMOTE_USER"].encode()]

    return loginmod.web.WSGIMiddleware(hello, loginmod.load(os.environ["LOGINMOD_CONFIG"]))


def asgi_site():
    async def hello(scope, receive, send):
        name = loginmod.web.current_identity().user_id
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": name.encode()})

    return loginmod.web.ASGIMiddleware(hello, loginmod.load(os.environ["LOGINMOD_CONFIG"]))


class Site(Server):
    def __init__(self, name, processes, config):
        super().__init__()
        self.name, self.processes, self.url = name, processes, f"http://127.0.0.1:{self.port}"
        self.environment = {"LOGINMOD_CONFIG": str(config), "PYTHONPATH": str(ROOT)}

    def command(self):
        arguments = {
            "gunicorn": f"--bind 127.0.0.1:{self.port} --threads 4 {__name__}:wsgi_site()",
            "uvicorn": f"--port {self.port} --no-access-log --no-proxy-headers --lifespan off "
            f"--loop uvloop --http httptools --factory {__name__}:asgi_site",
        }
        workers = ["--workers", str(self.processes)]
        return [sys.executable, "-m", self.name, *workers, *arguments[self.name].split()]

    def ready(self):
        return super().ready() and httpx.get(f"{self.url}/login", timeout=60).status_code == 200

    def rate(self, path, cookie, *script_arguments, seconds=SECONDS):
        """Return the answers a second. Every one of them must be the expected one."""
        command = [program("wrk", "wrk"), "--threads", "1", "--connections", str(CONNECTIONS)]
        command += ["--duration", f"{seconds}s", "--header", f"Cookie: {cookie}"]
        command += ["--script", Path(__file__).with_name("load.lua"), self.url + path]
        output = subprocess.check_output([*command, "--", *script_arguments], text=True)
        assert "unexpected answers: 0\n" in output, output
        assert "Socket errors" not in output, output
        return float(re.search(r"Requests/sec:\s*([\d.]+)", output)[1])


def run(folder):
    # Imported here, since the servers import this file and have no need of Django.
    from tests.benchmarks import form

    with Redis() as redis, form.load(folder, {"url": redis.url}) as security:
        session = loginmod.AuthenticationManager(security, "main").login(typed("visitor0"))
        page = "/private/page", f"loginmod_session={session.id}"
        login = "/login", f"loginmod_csrf={CSRF_SEED}", token_of(CSRF_SEED), str(form.USERS)
        for name in ("gunicorn", "uvicorn"):
            for processes in (1, 2):
                with Site(name, processes, folder / "form.yaml") as site:
                    # The first round only warms up.
                    site.rate(*login, seconds=2)
                    requests, logins = site.rate(*page), site.rate(*login)
                what = f"{name}, {processes} process{'es' * (processes > 1)}"
                yield Result(what, f"{requests:,.0f} requests/s", f"{logins:,.0f} logins/s")
