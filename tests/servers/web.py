"""Web servers: two in a thread of the test, and the proxies and `loginmod serve` as processes."""

import contextlib
import re
import socket
import sys
import threading

import httpx
import uvicorn
from waitress import wasyncore
from waitress.server import create_server

from tests.servers.process import Process, Server, conda_program, program, wait_for
from tests.support import ROOT


class Host:
    """Serves whatever `app` is at the time."""

    app = None

    def __init__(self, kind):
        self.kind = kind
        self._socket = socket.create_server(("127.0.0.1", 0))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = self._socket.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"

    @contextlib.contextmanager
    def running(self):
        run, stop = self._waitress() if self.kind == "wsgi" else self._uvicorn()
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            stop()
            thread.join()
            self._socket.close()

    def _waitress(self):
        channels = {}
        server = create_server(
            lambda *request: self.app(*request),
            map=channels,
            sockets=[self._socket],
            threads=16,
            # Tests move the clock on, which would make waitress close a connection that is in use.
            channel_timeout=10**9,
            clear_untrusted_proxy_headers=False,
        )

        def stop():
            server.task_dispatcher.shutdown()
            server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))

        return server.run, stop

    def _uvicorn(self):
        async def app(scope, receive, send):
            await self.app(scope, receive, send)

        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            proxy_headers=False,
            ws="websockets-sansio",
            h11_max_incomplete_event_size=1 << 18,
            timeout_graceful_shutdown=1,
        )
        server = uvicorn.Server(config)

        def stop():
            wait_for(lambda: server.started, "uvicorn")
            server.should_exit = True

        return lambda: server.run([self._socket]), stop


class Serve(Process):
    environment = {"PYTHONPATH": str(ROOT)}

    def __init__(self, config):
        super().__init__()
        self.config, self.url = config, f"http://127.0.0.1:{self.port}"

    def command(self):
        return [sys.executable, "-m", "loginmod", "serve", "-c", self.config, f"--port={self.port}"]


class Nginx(Server):
    """Set `http` to the inside of that block before entering."""

    http = ""

    def prepare(self):
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        folders = "".join(f"{kind}_temp_path {self.folder}/{kind};" for kind in kinds)
        (self.folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid nginx.pid; events {{}}\n"
            f"http {{ access_log off; {folders}\n{self.http} }}"
        )

    def command(self):
        return [program("nginx", "nginx-light"), "-e", "stderr", "-p", ".", "-c", "nginx.conf"]


class Caddy(Server):
    """Debian's version. Set `sites` to the Caddyfile's site blocks before entering."""

    sites = ""

    def prepare(self):
        names = "HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"
        self.environment = dict.fromkeys(names, str(self.folder))
        options = "{\nauto_https off\nadmin off\ndefault_bind 127.0.0.1\n}\n"
        (self.folder / "Caddyfile").write_text(options + self.sites)

    def command(self):
        return [self.executable(), "run", "--config", "Caddyfile"]

    def executable(self):
        return program("caddy", "caddy")


class RecentCaddy(Caddy):
    """2.11.1, the last version that keeps a visitor's header when forward-auth's is empty."""

    def executable(self):
        return conda_program("caddy")


class Traefik(Server):
    """Set `routes` to the YAML of the dynamic configuration before entering."""

    routes = ""

    def prepare(self):
        (self.folder / "routes.yaml").write_text(self.routes)

    def command(self):
        return [
            conda_program("traefik"),
            "--global.checkNewVersion=false",
            "--global.sendAnonymousUsage=false",
            f"--entryPoints.web.address=127.0.0.1:{self.port}",
            "--providers.file.filename=routes.yaml",
        ]

    def ready(self):
        # Traefik listens before it has read the routes, and answers 404 until then.
        with contextlib.suppress(httpx.TransportError):
            host = re.search(r"Host\(`(.*?)`", self.routes)[1]
            url = f"http://127.0.0.1:{self.port}"
            return httpx.get(url, headers={"Host": host}, trust_env=False).status_code != 404
