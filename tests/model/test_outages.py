"""A module or a directory whose HTTP service refuses, is down, or does not answer."""

import asyncio
import contextlib
import http.server
import socket
import threading
import urllib.error
import urllib.parse
import urllib.request

import httpx
import pytest
import requests
import sqlalchemy

import loginmod
from tests.servers.ldap import OpenLDAP, person
from tests.support import outcome, typed


def with_urllib(url, wait):
    try:
        urllib.request.urlopen(url, timeout=wait).close()
    except urllib.error.HTTPError as error:
        error.close()
        raise


CLIENTS = {
    "urllib": with_urllib,
    "requests": lambda url, wait: requests.get(url, timeout=wait).raise_for_status(),
    "httpx": lambda url, wait: httpx.get(url, timeout=wait, verify=False).raise_for_status(),
}
UNAVAILABLE, LOCKED = "DirectoryUnavailableError", "AccountLockedError"


class Service(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path != "/hang-up":
            self.send_response(int(self.path[1:]))
            self.send_header("Content-Length", "0")
            self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def url_for():
    with contextlib.ExitStack() as resources:
        server = resources.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Service))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        resources.callback(server.shutdown)
        closed = resources.enter_context(socket.socket())
        closed.bind(("127.0.0.1", 0))
        silent = resources.enter_context(socket.create_server(("127.0.0.1", 0), backlog=100))
        ports = {"closed": closed.getsockname()[1], "silent": silent.getsockname()[1]}
        yield lambda case: f"http://127.0.0.1:{ports.get(case, server.server_port)}/{case}"


def call(options):
    # A slow machine must not turn an answer into a time-out.
    wait = 0.05 if options["url"].endswith("silent") else 30
    CLIENTS[options["client"]](options["url"], wait)


class Remote(loginmod.Directory):
    def check_password(self, username, password):
        call(self.options)
        return loginmod.Identity(username)


class Verifies(loginmod.LoginModule):
    def login(self):
        call(self.options)
        return False


class Reports(Verifies):
    proves_identity = False


class WrapsEverything(Verifies):
    def login(self):
        try:
            return super().login()
        except Exception:
            raise loginmod.DirectoryUnavailableError  # noqa: B904 (as a hurried author would)


def twice(manage, *modules, **more):
    limit = [{"check": "brute-force", "options": {"max_failures": 1}}]
    manager = manage(*modules, checks=limit, **more)
    return [outcome(manager.login, typed()) for _ in range(2)]


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("owner", ["directory", "module"])
@pytest.mark.parametrize(
    ("case", "is_outage", "counts"),
    [
        ("closed", True, False),
        ("503", True, False),
        ("401", False, True),
        ("500", True, True),
        ("silent", True, True),
        ("hang-up", True, True),
    ],
)
def test_only_a_service_that_was_not_reached_is_free(
    manage, url_for, client, owner, case, is_outage, counts
):
    options = {"client": client, "url": url_for(case)}
    if owner == "directory":
        first, second = twice(
            manage, directories={"own": {"type": f"{__name__}:Remote", **options}}
        )
    else:
        first, second = twice(manage, {"module": f"{__name__}:Verifies", "options": options})
    assert first != "ok"
    assert (first == UNAVAILABLE, second == LOCKED) == (is_outage, counts)


@pytest.mark.parametrize("case", ["closed", "silent", "500"])
def test_the_outage_of_a_helper_that_checks_no_secret_locks_nobody(manage, url_for, case):
    helper = {
        "module": f"{__name__}:Reports",
        "options": {"client": "urllib", "url": url_for(case)},
    }
    assert twice(manage, "password", helper) == [UNAVAILABLE] * 2


def test_a_refusal_counts_even_if_the_module_calls_it_an_outage(manage, url_for):
    options = {"client": "requests", "url": url_for("401")}
    assert twice(manage, {"module": f"{__name__}:WrapsEverything", "options": options})[1] == LOCKED


class Awaits(loginmod.LoginModule):
    async def login(self):
        address = urllib.parse.urlsplit(self.options["url"])
        reader, writer = await asyncio.open_connection(address.hostname, address.port)
        with contextlib.closing(writer):
            return bool(await asyncio.wait_for(reader.read(), 0.05))


@pytest.mark.parametrize(("case", "second"), [("closed", UNAVAILABLE), ("silent", LOCKED)])
def test_a_time_out_of_asyncio_counts_once_the_service_is_reached(manage, url_for, case, second):
    module = {"module": f"{__name__}:Awaits", "options": {"url": url_for(case)}}
    assert twice(manage, module) == [UNAVAILABLE, second]


class Queries(loginmod.Directory):
    def check_password(self, username, password):
        sqlalchemy.create_engine(self.options["url"]).connect()


@pytest.mark.parametrize("driver", ["postgresql+psycopg", "mysql+pymysql"])
def test_a_database_that_is_down_is_free(manage, url_for, driver):
    url = url_for("closed").replace("http", driver)
    directories = {"own": {"type": f"{__name__}:Queries", "url": url}}
    assert twice(manage, directories=directories) == [UNAVAILABLE] * 2


class Raises(loginmod.Directory):
    def check_password(self, username, password):
        try:
            raise ConnectionRefusedError
        except OSError:
            error = {"denied": PermissionError, "file": FileNotFoundError, "bug": KeyError}
            if self.options["error"] == "bug":
                raise KeyError(username)  # noqa: B904 (as a hurried author would)
        raise error[self.options["error"]](username)


@pytest.mark.parametrize("error", ["denied", "file", "bug"])
def test_other_errors_count(manage, error):
    directories = {"own": {"type": f"{__name__}:Raises", "error": error}}
    assert twice(manage, directories=directories)[1] == LOCKED


def password(directory, **more):
    return {"module": "password", "options": {"directory": directory}, **more}


STACKS = {
    "one_of": [{"one_of": [password("local"), password("company")]}],
    "sufficient": [password("local", flag="sufficient"), password("company")],
    "optional": [password("company", flag="optional"), password("local", flag="optional")],
}


@pytest.fixture
def company():
    with OpenLDAP([person("john")]) as server:
        yield server


@pytest.mark.parametrize("shape", STACKS)
def test_an_unknown_name_counts_only_when_every_directory_has_answered(manage, company, shape):
    directories = {
        "local": {"type": "sql", "url": "sqlite:///users.db"},
        "company": company.options(),
    }
    manager = manage(*STACKS[shape], directories=directories)
    manager.security.users("local").add("sam", "local secret")

    def sixth(name, given):
        return [outcome(manager.login, typed(name, given)) for _ in range(6)][-1]

    assert sixth("nobody", "guess") == LOCKED
    company.stop()
    assert sixth("john", "secret") == UNAVAILABLE
    assert sixth("sam", "guess") == LOCKED
