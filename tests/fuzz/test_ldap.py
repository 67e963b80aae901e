"""Damaged LDAP filters, and damaged replies from a server."""

import pytest

from loginmod.directories.ldap import client, filters, library
from tests.directories.ldap.test_messages import (
    BIND_REPLY,
    FILTERS,
    SEARCH_REPLY,
    answered,  # noqa: F401
)
from tests.fuzzing import mutations, showing


def test_a_damaged_filter_is_refused_or_means_what_ldap3_says(run):
    (seed, count), accepted = run, 0
    for data in mutations(FILTERS, seed, count, [b"(", b")", b"(!", b"(a=b)", b"\\", b"*", b" "]):
        text = data[:200].decode(errors="replace")
        with showing(text):
            try:
                filters.check_filter(text)
            except ValueError:
                continue
            accepted += 1
            assert filters.encode_filter(text) == library.encode_filter(text)
    assert accepted > count // 20


@pytest.mark.parametrize(
    ("sample", "call"),
    [(SEARCH_REPLY, ("search", "", "base", "(a=b)", (), 0)), (BIND_REPLY, ("bind", "cn=a", "x"))],
    ids=["search", "bind"],
)
def test_a_damaged_reply_is_a_server_error_or_is_read(answered, sample, call, run):  # noqa: F811
    (seed, count), read = run, 0
    for data in mutations([sample], seed, count):
        with showing(data):
            try:
                reply = answered(data[:4096], *call)
            except client.ServerError:
                continue
            read += 1
            assert reply.code != 0 or b"\x0a\x01\x00" in data
    assert 0 < read < count
