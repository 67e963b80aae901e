import contextlib
import socket
import socketserver
import threading
import time

from playwright.sync_api import sync_playwright

from tests.servers.process import External, program


class Chromium(External):
    """Every host under example.test leads to 127.0.0.1."""

    @contextlib.contextmanager
    def running(self):
        with sync_playwright() as playwright:
            yield playwright.chromium.launch(
                executable_path=program("chromium", "chromium"),
                chromium_sandbox=False,
                # Playwright turns this cache off, which hides what the Back button really shows.
                ignore_default_args=["--disable-back-forward-cache"],
                args=[
                    "--disable-background-networking",
                    "--no-proxy-server",
                    "--host-resolver-rules=MAP *.example.test 127.0.0.1",
                ],
            )


@contextlib.contextmanager
def delayed(port, seconds=0.15):
    """Give the port of a relay that holds responses back, so that a second click overtakes them."""

    def pass_on(source, sink, delay):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                time.sleep(delay if data.startswith(b"HTTP/") else 0)
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with socket.create_connection(("127.0.0.1", port)) as server:
                back = threading.Thread(target=pass_on, args=(server, self.request, seconds))
                back.start()
                pass_on(self.request, server, 0)
                back.join()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield relay.server_address[1]
        finally:
            relay.shutdown()
