import contextlib
import socket
import threading
import time

import pytest
from werkzeug import Response
from werkzeug.utils import redirect

import loginmod
from loginmod.web.sso.client import MAX_REPLY, Fetched, HttpClient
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
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        assert reason in failure(url, timeout=0.3 if trickles else 10)
        thread.join()


def test_fetched_settings_outlast_an_outage_by_a_day(clock):
    answers = [1, 2]

    def fetch():
        if not answers:
            raise loginmod.DirectoryUnavailableError
        return answers.pop(0)

    fetched, seen = Fetched(fetch), []
    for seconds in (0, 3000, 1000, 80_000):
        clock(seconds)
        seen.append(fetched.get())
    assert seen == [1, 1, 2, 2]
    clock(7000)
    with pytest.raises(loginmod.DirectoryUnavailableError):
        fetched.get()
