"""Our own coding of LDAP messages, compared with ldap3's."""

import random
import socket
import warnings

import pytest

from loginmod.directories.ldap import ber, client, filters, library, replies, requests, syntax
from loginmod.directories.ldap.ber import ENUMERATED, INTEGER, SEQUENCE, SET, TEXT, wrap

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from ldap3.operation import bind, extended, search
    from ldap3.protocol import convert, rfc2696
    from ldap3.utils import asn1

FILTERS = [
    b"(uid=john)",
    b"(&(objectClass=group)(member=cn=Doe\\5c, J\\28x\\29,dc=org)(!(cn=a*b)))",
    b"( | (a>=1) (member:1.2.840.113556.1.4.1941:=x) (mail=*)(cn= padded ))",
]


def message(operation, controls=b""):
    return wrap(SEQUENCE, wrap(INTEGER, b"\1") + operation + controls)


def result(tag, code, more=b""):
    return wrap(tag, wrap(ENUMERATED, code) + wrap(TEXT, b"") + wrap(TEXT, b"why") + more)


def control(name, value):
    return wrap(0xA0, wrap(SEQUENCE, wrap(TEXT, name) + wrap(TEXT, wrap(SEQUENCE, value))))


ATTRIBUTE = wrap(SEQUENCE, wrap(TEXT, b"CN") + wrap(SET, wrap(TEXT, b"a") + wrap(TEXT, b"b" * 300)))
SEARCH_REPLY = (
    message(wrap(0x64, wrap(TEXT, b"cn=a") + wrap(SEQUENCE, ATTRIBUTE)))
    + message(wrap(0x73, wrap(TEXT, b"ldap://other/")))
    + message(
        result(0x65, b"\x0a", wrap(0xA3, wrap(TEXT, b"ldap://third/"))),
        control(replies.PAGING, wrap(INTEGER, b"\0") + wrap(TEXT, b"cookie")),
    )
)
BIND_REPLY = message(
    result(0x61, b"\x31"),
    control(replies.POLICY, wrap(0xA0, wrap(0x81, b"\2")) + wrap(0x81, b"\1")),
)


@pytest.fixture
def answered(monkeypatch):
    """Call a method of a connection to a server that sends these bytes and hangs up."""

    def answered(data, method, *arguments):
        ours, theirs = socket.socketpair()
        with ours, theirs, monkeypatch.context() as patch:
            patch.setattr(socket, "create_connection", lambda *_: ours)
            patch.setattr(socket.socket, "setsockopt", lambda *_: None, raising=False)
            theirs.sendall(data)
            theirs.shutdown(socket.SHUT_WR)
            connection = client.Connection(syntax.Url("ldap", "pair", 0), None, 30)
            return getattr(connection, method)(*arguments)

    return answered


def test_requests_are_encoded_as_ldap3_encodes_them():
    text, names = "(&(a=é)(b=*))", ("cn", "mail")
    theirs = search.search_operation("dc=é", text, 1, 3, names, 10_001, 0, False, False, False)
    paging = convert.build_controls_list([rfc2696.paged_search_control(False, 500, b"next")])
    ours = requests.search("dc=é", "one", text, names, 10_001, (500, b"next"), True)
    assert ours.body == asn1.encode(theirs) + asn1.encode(paging)
    theirs = bind.bind_operation(3, "SIMPLE", "cn=é", b"x" * 300)
    assert requests.bind("cn=é", "x" * 300, policy=False).body == asn1.encode(theirs)
    theirs = extended.extended_operation("1.3.6.1.4.1.1466.20037")
    assert requests.START_TLS.body == asn1.encode(theirs)


def test_a_request_does_not_show_its_password():
    assert "hunter2" not in repr(requests.bind("cn=a", "hunter2", policy=True))


def test_filters_are_encoded_as_ldap3_encodes_them():
    rng = random.Random(5)

    def filter(depth):
        if depth and rng.random() < 0.6:
            return f"({rng.choice('&|')}{filter(depth - 1)}{filter(depth - 1)})"
        value = syntax.escape("".join(rng.choices("a *()\\é=&\n\xa0", k=rng.choice((2, 90)))))
        return rng.choice(["(a={})", "(a={})", "(!(a={}))", "(a={}*)", "(a>={})"]).format(value)

    for text in (filter(2) for _ in range(300)):
        assert filters.encode_filter(text) == library.encode_filter(text)


def test_a_filter_that_only_the_encoder_refuses():
    with pytest.raises(ValueError, match=r"^malformed filter$"):
        filters.check_filter("(mail=**)")


def test_replies_are_read(answered):
    reply = answered(SEARCH_REPLY, "search", "", "base", "(a=b)", (), 0)
    assert reply.entries == [replies.Entry("cn=a", {"cn": [b"a", b"b" * 300]})]
    assert (reply.referrals, reply.cookie) == ([["ldap://other/"], ["ldap://third/"]], b"cookie")
    reply = answered(BIND_REPLY, "bind", "cn=a", "secret")
    assert str(reply) == "invalidCredentials (49): why"
    assert reply.policy == {"grace_logins": 2, "error": 1}


@pytest.mark.parametrize(
    "data",
    [
        message(result(0x61, b"")),
        message(wrap(0x61, wrap(TEXT, b"\0") * 3)),
        message(result(0x65, b"\0")),
        message(result(0x61, b"\0"), control(replies.POLICY, wrap(0x82, b"\1"))),
        b"\x30\x80" + message(result(0x61, b"\0"))[2:] + b"\0\0",
        b"\x30\x84\xff\xff\xff\xff",
    ],
    ids=["empty code", "no code", "another operation", "odd policy", "indefinite", "huge"],
)
def test_what_only_resembles_a_successful_bind(answered, data):
    assert answered(message(result(0x61, b"\0")), "bind", "cn=a", "secret").code == 0
    with pytest.raises(client.ServerError):
        answered(data, "bind", "cn=a", "secret")


def test_lengths_and_numbers_come_back_as_they_were():
    for size in (0, 1, 127, 128, 255, 256, 65_535, 65_536):
        element = wrap(TEXT, b"x" * size)
        assert ber.split(element * 2) == [(TEXT, b"x" * size)] * 2
        assert ber.bounds(element + b"more") == (len(element) - size, len(element))
        assert ber.number(ber.split(ber.wrap_number(INTEGER, size))[0][1]) == size


def test_a_cached_entry_is_read_alike(answered):
    def entries(recur):
        return answered(SEARCH_REPLY, "search", "", "base", "(a=b)", (), 0, None, recur).entries

    assert entries(True) == entries(True) == entries(False)


def test_a_reply_may_arrive_a_byte_at_a_time(answered, monkeypatch):
    whole = answered(SEARCH_REPLY, "search", "", "base", "(a=b)", (), 0)
    receive = socket.socket.recv
    monkeypatch.setattr(socket.socket, "recv", lambda self, _: receive(self, 1), raising=False)
    assert answered(SEARCH_REPLY, "search", "", "base", "(a=b)", (), 0) == whole


def test_a_message_id_may_have_a_long_length_as_active_directory_writes_them(answered):
    def bound(number):
        data = wrap(SEQUENCE, b"\x02\x84\0\0\0\1" + number + result(0x61, b"\0"))
        return answered(data, "bind", "cn=a", "secret")

    assert bound(b"\1").code == 0
    with pytest.raises(client.ServerError, match="another request"):
        bound(b"\2")
    with pytest.raises(client.DroppedError, match="ended the connection"):
        bound(b"\0")


def test_the_shortcuts_for_plain_values_change_no_filter():
    rng = random.Random(7)
    for _ in range(2000):
        value = "".join(rng.choices("ab=*()\\\0 \x1c\xa0é", k=rng.randint(1, 3)))
        escaped = syntax.escape(value)
        assert escaped == syntax._FILTER_SPECIAL.sub(syntax._escape, value)
        test = wrap(TEXT, b"uid") + wrap(TEXT, value.encode())
        assert filters.encode_filter(f"(uid={escaped})") == wrap(0xA3, test)


def test_every_byte_of_a_reply_counts_towards_the_limit(answered, monkeypatch):
    call = "search", "", "base", "(a=b)", (), 0
    monkeypatch.setattr(client, "MAX_ANSWER", len(SEARCH_REPLY))
    assert answered(SEARCH_REPLY, *call).entries
    monkeypatch.setattr(client, "MAX_ANSWER", len(SEARCH_REPLY) - 1)
    with pytest.raises(client.ServerError, match="over the limit"):
        answered(SEARCH_REPLY, *call)


def test_a_notice_of_disconnection_gives_its_reason(answered):
    name = wrap(0x8A, b"1.3.6.1.4.1.1466.20036")
    notice = wrap(SEQUENCE, wrap(INTEGER, b"\0") + result(0x78, b"\x08", name))
    with pytest.raises(client.DroppedError, match=r"ended .* strongerAuthRequired \(8\): why"):
        answered(notice, "bind", "cn=a", "secret")
