"""The servers that people run, each with worker processes, and the site that they serve."""

import asyncio
import os
import sys
import time
from pathlib import Path

import attrs
import httpx

import loginmod
import loginmod.web
from loginmod.directories import hashes
from tests.servers.process import Server
from tests.support import ROOT, typed

#: Taken before gevent can replace it, this stops a whole thread as a call into C does.
_sleep_in_c = time.sleep
_GUNICORN = "gunicorn --bind 127.0.0.1:{port} --workers {workers} --graceful-timeout 1"
_UWSGI = (
    "uwsgi --http-socket 127.0.0.1:{port} --master --processes {workers} --threads 4 --die-on-term "
    "--need-app --virtualenv {prefix} --module {module}:wsgi_site()"
)
_UVICORN = "uvicorn --port {port} --workers {workers} --lifespan off --no-proxy-headers"
COMMANDS = {
    f"gunicorn {kind}{preload}": f"{_GUNICORN} {arguments}{preload} {{module}}:wsgi_site()"
    for kind, arguments in {"sync": "", "threads": "--threads 4", "gevent": "-k gevent"}.items()
    for preload in ("", " --preload")
} | {
    "uvicorn": f"{_UVICORN} --factory {{module}}:asgi_site",
    "uwsgi": _UWSGI,
    "uwsgi --lazy-apps": f"{_UWSGI} --lazy-apps",
}


class Workers(Server):
    def __init__(self, name, config, workers=2, **environment):
        super().__init__()
        self.name, self.workers, self.url = name, workers, f"http://127.0.0.1:{self.port}"
        self.environment = {"LOGINMOD_CONFIG": str(config), "PYTHONPATH": str(ROOT), **environment}

    def prepare(self):
        # gunicorn puts a control socket in the home folder.
        self.environment |= dict.fromkeys(["TMPDIR", "HOME", "XDG_RUNTIME_DIR"], str(self.folder))

    def command(self):
        values = {"port": self.port, "workers": self.workers, "prefix": sys.prefix}
        program, *arguments = COMMANDS[self.name].format(module=__name__, **values).split()
        return [Path(sys.executable).with_name(program), *arguments]

    def ready(self):
        return super().ready() and httpx.get(self.url, timeout=60, trust_env=False).is_success


class Awaits(loginmod.LoginModule):
    proves_identity = False

    @attrs.frozen
    class Options:
        directory: loginmod.Directory
        store: loginmod.Store

    async def login(self):
        await asyncio.sleep(0.01)
        # An author in a hurry blocks the loop.
        self.options.store.get("kind", "key")
        # After uWSGI's fork, Python would wait at exit for the parent's thread pool.
        if self.credentials.username != os.environ.get("LOG_IN_AT_START"):
            await asyncio.get_running_loop().getaddrinfo("localhost", 80)
            await asyncio.to_thread(self.options.directory.require, self.credentials.username)
            await (await asyncio.create_subprocess_exec("true")).wait()
        return True


class Bans(loginmod.LoginModule):
    """John is last on a list that arrives slowly."""

    proves_identity = False

    async def login(self):
        async for name in self._banned():
            if name == self.credentials.username:
                raise loginmod.AccessDeniedError
        return True

    async def _banned(self):
        for name in [*"abcde", "john"]:
            yield name
            await asyncio.sleep(0.01)


def _hold_hashes_until(file):
    def read(scheme, text, read=hashes.read):
        def check(secret):
            Path(f"{file}.started").touch()
            while not os.path.exists(file):
                _sleep_in_c(0.01)
            return read(scheme, text)(secret)

        return check

    hashes.read = read


def _load():
    security = loginmod.load(os.environ["LOGINMOD_CONFIG"])
    if file := os.environ.get("HOLD_HASHES_UNTIL"):
        _hold_hashes_until(file)
    if name := os.environ.get("LOG_IN_AT_START"):
        # This opens connections and starts threads, which a preloading server then forks.
        loginmod.AuthenticationManager(security, "main").login(typed(name))
    return security


def _body():
    user = loginmod.web.current_identity()
    return f'{{"user": "{user.user_id if user else ""}", "pid": {os.getpid()}}}'.encode()


def wsgi_site():
    def site(environ, start_response):
        if environ["PATH_INFO"] == "/asyncio":
            asyncio.run(asyncio.sleep(0.02))
        start_response("200 OK", [("Content-Type", "application/json")])
        return [_body()]

    return loginmod.web.WSGIMiddleware(site, _load())


def asgi_site():
    async def site(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": _body()})

    return loginmod.web.ASGIMiddleware(site, _load())
