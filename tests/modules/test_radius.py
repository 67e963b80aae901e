import contextlib
import hashlib
import socket
import threading

import pytest

import loginmod
from tests.servers.passwords import CODES, PASSWORD, SHARED_SECRET, FreeRadius
from tests.support import groups, outcome, typed

JOHN, MARY = typed("john", PASSWORD), typed("mary", PASSWORD)


@pytest.fixture(scope="module")
def spare():
    with FreeRadius() as server:
        yield server


@pytest.fixture(autouse=True)
def _forget_earlier_requests(radius, spare):
    radius.requests()
    spare.requests()


def question(call, *arguments, **more):
    with pytest.raises(loginmod.InputRequiredError) as asked:
        call(*arguments, **more)
    return asked.value


@contextlib.contextmanager
def relay(server, change):
    """Stand before the server. `change(request, reply)` gives the datagrams to pass back."""
    with (
        socket.socket(type=socket.SOCK_DGRAM) as front,
        socket.socket(type=socket.SOCK_DGRAM) as back,
    ):
        front.bind(("127.0.0.1", 0))
        back.connect(("127.0.0.1", server.port))
        back.settimeout(10)

        def serve():
            while (received := front.recvfrom(4096))[0]:
                back.send(received[0])
                for datagram in change(received[0], back.recv(4096)):
                    front.sendto(datagram, received[1])

        (thread := threading.Thread(target=serve)).start()
        try:
            yield f"127.0.0.1:{front.getsockname()[1]}"
        finally:
            back.sendto(b"", front.getsockname())
            thread.join()


def as_accept(request, reply):
    """What BlastRADIUS achieves: another code, under a valid Response Authenticator."""
    head, attributes = b"\2" + reply[1:4], reply[20:]
    digest = hashlib.md5(head + request[4:20] + attributes + SHARED_SECRET.encode()).digest()
    return head + digest + attributes


def test_the_request_names_the_nas_and_the_client(manage, radius):
    manage(radius.entry(nas_identifier="portal")).login(JOHN, loginmod.Client("192.0.2.7"))
    assert radius.requests() == [["john", "portal", "192.0.2.7"]]


def test_an_accept_without_a_message_authenticator_admits_nobody(manage, radius):
    with pytest.raises(loginmod.DirectoryUnavailableError, match="no valid Message-Authenticator"):
        manage(radius.entry(timeout=0.5)).login(typed("unsigned", PASSWORD))
    assert "Sent Access-Accept" in radius.log.read_text().rpartition("Received Access")[2]


def test_a_reject_that_was_made_an_accept_admits_nobody(manage, radius):
    with relay(radius, lambda *pair: [as_accept(*pair)]) as address:
        manager = manage(radius.entry(servers=[address], timeout=0.5))
        assert outcome(manager.login, typed()) == "DirectoryUnavailableError"
        assert outcome(manager.login, JOHN) == "ok"


def test_an_accept_for_an_earlier_request_and_rubbish_are_ignored(manage, radius):
    replies = []

    def change(request, reply):
        replies.append(reply)
        stale = replies[0][:1] + request[1:2] + replies[0][2:]
        return [b"", b"\2", reply[:25], reply[:20] + b"\x1a\2" * 40, stale, reply]

    with relay(radius, change) as address:
        manager = manage(radius.entry(servers=[address]))
        assert outcome(manager.login, JOHN) == "ok"
        assert outcome(manager.login, typed()) == "BadCredentialsError"


def test_a_lost_reply_is_asked_for_with_the_same_bytes(manage, radius):
    requests = []

    def lose_the_first(request, reply):
        requests.append(request)
        return [reply] * (len(requests) > 1)

    with relay(radius, lose_the_first) as address:
        manager = manage(radius.entry(servers=[address], resend_interval=0.2))
        assert outcome(manager.login, JOHN) == "ok"
    assert requests[0] == requests[1]
    # Message-Authenticator is attribute 80, and comes first.
    assert (requests[0][20], PASSWORD.encode() in requests[0]) == (80, False)


def test_a_wrong_secret_is_an_outage_and_silence_counts_as_a_guess(manage, radius):
    manager = manage(radius.entry(secret="another", timeout=0.1))
    assert {outcome(manager.login, JOHN) for _ in range(5)} == {"DirectoryUnavailableError"}
    assert outcome(manager.login, JOHN) == "AccountLockedError"


def test_a_closed_port_fails_over_and_a_reject_does_not(manage, radius, spare):
    manager = manage(radius.entry(servers=[spare.address, radius.address]))
    assert outcome(manager.login, typed()) == "BadCredentialsError"
    assert (len(spare.requests()), radius.requests()) == (1, [])
    with spare.stopped():
        assert outcome(manager.login, JOHN) == "ok"


def test_a_silent_server_fails_one_login_and_is_then_tried_last(manage, radius, spare):
    manager = manage(radius.entry(servers=[spare.address, radius.address], timeout=1))
    with spare.frozen():
        assert outcome(manager.login, JOHN) == "DirectoryUnavailableError"
        assert radius.requests() == []
        assert outcome(manager.login, JOHN) == "ok"
    # Otherwise it could log the request that was waiting for it during the next test.
    spare.stop()
    spare.start()


def test_the_answer_goes_to_the_server_that_asked_and_the_password_is_sent_once(
    manage, radius, spare
):
    manager = manage(radius.entry(servers=[spare.address, radius.address]))
    with spare.stopped():
        asked = question(manager.login, MARY, resumable=True)
    assert asked.fields == {"answer": loginmod.Callback("Enter your code", secret=True)}
    assert manager.resume(asked.ticket, {"answer": CODES[0]}).identity.user_id == "mary"
    assert (spare.requests(), len(radius.requests())) == ([], 2)


def test_the_answer_is_not_sent_to_a_server_that_was_removed(manage, radius, spare, tmp_path):
    store = {"url": f"sqlite:///{tmp_path}/state.db"}
    ticket = question(manage(radius.entry(), store=store).login, MARY, resumable=True).ticket
    edited = manage(spare.entry(), store=store)
    assert outcome(edited.resume, ticket, {"answer": CODES[0]}) == "AccessDeniedError"
    assert (spare.requests(), len(radius.requests())) == ([], 1)


def test_two_challenges_with_one_text_each_get_their_own_answer(manage, radius):
    manager = manage(radius.entry())
    first = question(manager.login, typed("twice", PASSWORD), resumable=True)
    second = question(manager.resume, first.ticket, {"answer": CODES[0]})
    assert manager.resume(second.ticket, {"answer2": CODES[1]}).identity.user_id == "twice"
    assert len(radius.requests()) == 3


def test_a_rejected_answer_ends_the_login(manage, radius):
    manager = manage(radius.entry())
    ticket = question(manager.login, MARY, resumable=True).ticket
    assert outcome(manager.resume, ticket, {"answer": "000000"}) == "AccessDeniedError"
    assert outcome(manager.resume, ticket, {"answer": CODES[0]}) == "SessionEndedError"


def test_the_number_of_challenges_is_bounded(manage, radius):
    manager = manage(radius.entry(), checks=[{"check": "brute-force", "enabled": False}])
    found = outcome(manager.login, typed("endless"), callback_handler=lambda _: "again")
    assert (found, len(radius.requests())) == ("AccessDeniedError", 6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"groups_from": "Filter-Id"}, ["/editors", "/platform%2Fadministrators"]),
        ({"groups_from": "Class", "group_prefix": "/radius"}, ["/radius/sales"]),
        ({"groups_from": "Class", "directory": "people"}, ["/sales", "/staff"]),
    ],
)
def test_groups_come_from_the_chosen_attribute(manage, radius, options, expected):
    identity = manage(radius.entry(**options)).login(JOHN).identity
    assert groups(identity) == [f"member:{group}" for group in expected]


def test_what_does_not_fit_in_a_packet_is_refused_and_not_cut(manage, radius):
    manager = manage(radius.entry())
    for given in (typed(password="ä" * 65), typed("ä" * 127, PASSWORD)):
        assert outcome(manager.login, given) == "BadCredentialsError"
    assert radius.requests() == []


def test_check_tries_every_server(manage, radius, spare, tmp_path):
    manage(radius.entry(servers=[radius.address, spare.address]))
    with spare.stopped():
        report = loginmod.check(tmp_path / "security.yaml", connect=True)
    assert any(f"{spare.address} is unreachable" in each.reason for each in report.connections)


@pytest.mark.parametrize(
    "options",
    [
        {"servers": []},
        {"servers": ["::1"]},
        {"servers": ["localhost:port"]},
        {"servers": ["udp://localhost"]},
        {"secret": ""},
        {"timeout": 0},
        {"group_prefix": "radius"},
    ],
)
def test_mistakes_in_the_options_are_found_at_load(manage, radius, options):
    with pytest.raises(loginmod.ConfigError, match=next(iter(options))):
        manage(radius.entry(**options))
