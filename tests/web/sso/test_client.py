import contextlib
import gzip
import logging
import select
import socket
import socketserver
import threading
import time

import pytest
import urllib3
from werkzeug import Request, Response
from werkzeug.utils import redirect

import loginmod
from loginmod.web.sso.client import MAX_REPLY, DocumentCache, HttpClient
from loginmod.web.sso.transport import Proxy
from tests.servers.certificates import issue
from tests.servers.process import free_port
from tests.servers.web import Nginx


def failure(url, **options):
    with pytest.raises(loginmod.DirectoryUnavailableError) as caught:
        HttpClient(**options).call(f"{url}/?ticket=ST-1").ok()
    assert "ST-1" not in caught.value.reason
    return caught.value.reason


def test_tls_is_verified(tmp_path):
    nginx, (authority, certificate, key) = Nginx(), issue(tmp_path, "localhost")
    nginx.http = f"""server {{ listen 127.0.0.1:{nginx.port} ssl; ssl_certificate {certificate};
        ssl_certificate_key {key}; return 200 fine; }}"""
    with nginx:
        assert HttpClient(ca_file=authority).call(f"https://localhost:{nginx.port}").body == b"fine"
        assert "not trusted" in failure(f"https://localhost:{nginx.port}")
        assert "not trusted" in failure(f"https://127.0.0.1:{nginx.port}", ca_file=authority)


def test_what_counts_as_an_outage(stand_in):
    assert "TCP connection failed" in failure(f"http://127.0.0.1:{free_port()}")
    stand_in.app = Response(b"x" * (MAX_REPLY + 1))
    assert "over the limit" in failure(stand_in.url)
    stand_in.app = redirect(f"{stand_in.url}/other")
    assert "status 302" in failure(stand_in.url)


@pytest.mark.parametrize(
    ("start", "trickles", "reason"),
    [
        (b"HTTP/1.1 200 OK\r\nX: ", True, "no whole answer"),
        (b"HTTP/1.1 200 OK\r\n\r\n", True, "no whole answer"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;", True, "no whole answer"),
        (b"\x16\x03\x03\x40\x00", True, "no whole answer"),
        (b"SSH-2.0 ST-1\r\n", False, "not valid HTTP"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nshort", False, "not valid HTTP"),
    ],
)
def test_half_an_answer_is_none(start, trickles, reason):
    def serve():
        with listener.accept()[0] as connection, contextlib.suppress(OSError):
            connection.recv(9999)
            connection.sendall(start)
            while trickles:
                connection.sendall(b"x")
                time.sleep(0.02)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=serve)).start()
        scheme = "https" if start.startswith(b"\x16") else "http"
        url = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
        assert reason in failure(url, timeout=0.3 if trickles else 10)
        thread.join()


def test_urllib3_logs_the_applications_calls_and_not_ours(stand_in, caplog):
    caplog.set_level(logging.DEBUG, "urllib3")
    stand_in.app = Response("fine")
    assert HttpClient().call(f"{stand_in.url}/?ticket=ST-1").body == b"fine"
    with urllib3.connection_from_url(stand_in.url) as pool:
        pool.request("GET", "/theirs")
    logged = [each.getMessage() for each in caplog.records if each.name.startswith("urllib3")]
    assert ["/theirs" in "".join(logged), "ST-1" in "".join(logged)] == [True, False]


def test_a_stray_percent_sign_does_not_spoil_the_ticket(stand_in):
    stand_in.app = Request.application(lambda request: Response(request.args["ticket"]))
    assert HttpClient().call(f"{stand_in.url}/?x=100%&ticket=a%2Bb").body == b"a+b"


def test_a_call_starts_no_thread_and_expands_no_answer(stand_in, monkeypatch):
    stand_in.app = Response(packed := gzip.compress(bytes(9 * MAX_REPLY)))
    stand_in.app.headers["Content-Encoding"] = "gzip"
    starters, start = [], threading.Thread.start

    def noting(thread):
        starters.append(threading.current_thread())
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", noting)
    assert HttpClient().call(stand_in.url).body == packed
    assert threading.current_thread() not in starters


def test_fetched_settings_outlast_an_outage_by_a_day(clock):
    answers = [1, 2]

    def fetch():
        if not answers:
            raise loginmod.DirectoryUnavailableError
        return answers.pop(0)

    fetched, seen = DocumentCache(fetch), []
    for seconds in (0, 3000, 1000, 80_000):
        clock(seconds)
        seen.append(fetched.get())
    assert seen == [1, 1, 2, 2]
    clock(7000)
    with pytest.raises(loginmod.DirectoryUnavailableError):
        fetched.get()


@contextlib.contextmanager
def forward_proxy(port):
    """Relays every connection to one loopback port. It yields its URL and the heads that it saw."""
    heads = []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            heads.append(head := self.request.recv(65536))
            with socket.create_connection(("127.0.0.1", port)) as target:
                if head.startswith(b"CONNECT"):
                    self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                else:
                    target.sendall(head)
                other = {self.request: target, target: self.request}
                with contextlib.suppress(OSError):
                    while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                        other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://us:p%40ss@127.0.0.1:{server.server_address[1]}", heads
        finally:
            server.shutdown()


def test_a_proxy_carries_tls_that_is_still_verified(tmp_path):
    nginx, (authority, certificate, key) = Nginx(), issue(tmp_path, "id.example.test")
    nginx.http = f"""server {{ listen 127.0.0.1:{nginx.port} ssl; ssl_certificate {certificate};
        ssl_certificate_key {key}; return 200 "fine$http_proxy_authorization"; }}"""
    with nginx, forward_proxy(nginx.port) as (url, heads):
        options = {"ca_file": authority, "proxy": Proxy.parse(url)}
        assert HttpClient(**options).call("https://id.example.test/?ticket=ST-1").body == b"fine"
        assert "not trusted" in failure("https://other.example.test", **options)
    assert heads[0].startswith(b"CONNECT id.example.test:443")
    assert (b"Basic dXM6cEBzcw==" in heads[0], b"ST-1" in heads[0]) == (True, False)
    assert "ss" not in repr(options["proxy"]).replace("address", "")


def test_a_proxy_carries_plain_http(stand_in):
    stand_in.app = Response("fine")
    with forward_proxy(stand_in.port) as (url, heads):
        assert HttpClient(proxy=Proxy.parse(url)).call("http://id.example.test/a").body == b"fine"
    assert heads[0].startswith(b"GET http://id.example.test/a")
