"""`loginmod serve`."""

import logging
import os
import signal
import sys

import click

from loginmod.checks.waiting import LoginLimit
from loginmod.cli.common import config_path
from loginmod.cli.options import common_options, setting
from loginmod.config.loader import load_for_server
from loginmod.model.errors import ConfigError

#: More than the hashes that may run or wait, so that some threads are free for signed-in requests.
THREADS = min(48 + (os.cpu_count() or 1), 1000)


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, metavar="ADDRESS")
@click.option("--port", default=8000, show_default=True, type=click.IntRange(0, 65535))
@click.option("--threads", default=THREADS, show_default=True, type=click.IntRange(1, 1000))
@common_options
def serve(host: str, port: int, threads: int) -> None:
    """Serve the login pages and a forward-auth endpoint."""
    with load_for_server(config_path(), setting("domain")) as security:
        from waitress.server import create_server

        from loginmod.web.filter.site import site_of
        from loginmod.web.server import Server

        site = site_of(security)
        # Whatever the logins wait for, an eighth of the threads are left for other requests.
        site.realm.login_limit = site.realm.login_limit or LoginLimit(max(threads * 7 // 8, 1))
        bodies = (plugin.max_body for plugin in site.routes.values())
        try:
            server = create_server(
                Server(security),
                host=host,
                port=port,
                threads=threads,
                ident="loginmod",
                connection_limit=1000,
                asyncore_use_poll=True,
                max_request_body_size=2 * max(bodies),
                # The web filter, not waitress, decides which proxies to trust.
                clear_untrusted_proxy_headers=False,
            )
        except (OSError, ValueError) as error:
            raise ConfigError(f"cannot listen on {host}, port {port}: {error}") from None
        logging.basicConfig(level="INFO", format="%(asctime)s %(levelname)s %(message)s")
        logging.getLogger("waitress.queue").setLevel("ERROR")
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        server.print_listen("serving on http://{}:{}")
        server.run()
