import contextlib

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
                args=[
                    "--disable-background-networking",
                    "--no-proxy-server",
                    "--host-resolver-rules=MAP *.example.test 127.0.0.1",
                ],
            )
