"""The rule that compares two accounts, tried on every pair from a small world."""

import itertools

import pytest

from loginmod.model.account import Account

UUID, OTHER_UUID = "a" * 32, "b" * 32
CONFIGURED = ("local", "company")
ACCOUNTS = [
    Account(*fields)
    for fields in itertools.product(
        ["sam", "SAM", "bob", "oidc:AbC", "oidc:abc"],
        [None, *CONFIGURED, "renamed"],
        [None, "1", "2", UUID, OTHER_UUID],
        [False, True],
    )
]


def test_certainly_implies_possibly_and_neither_depends_on_the_order():
    for one, other in itertools.combinations_with_replacement(ACCOUNTS, 2):
        certainly, possibly = one.is_certainly(other), one.is_possibly(other, CONFIGURED)
        assert certainly == other.is_certainly(one), (one, other)
        assert possibly == other.is_possibly(one, CONFIGURED), (one, other)
        assert possibly or not certainly, (one, other)
        assert certainly or one != other, one


def test_a_bare_name_covers_every_account_of_that_name():
    assert all(Account(each.user_id).is_possibly(each, CONFIGURED) for each in ACCOUNTS)


@pytest.mark.parametrize(
    ("other", "answer"),
    [
        (("sam", "local", UUID), "certainly"),
        (("sam", "local", None), "certainly"),  # Stored before there were stable ids.
        (("sam", "company", UUID), "certainly"),  # Two entries for one server.
        (("SAM", "local", None), "possibly"),
        (("samuel", "local", UUID), "possibly"),  # Renamed.
        (("sam", "renamed", None), "possibly"),
        (("sam", None, None), "possibly"),
        (("sam", "local", OTHER_UUID), "no"),  # A newcomer.
        (("sam", "company", None), "no"),
        (("bob", "local", None), "no"),
    ],
)
def test_who_is_the_local_sam(other, answer):
    sam, other = Account("sam", "local", UUID), Account(*other)
    assert sam.is_certainly(other) == (answer == "certainly")
    assert sam.is_possibly(other, CONFIGURED) == (answer != "no")


def test_row_numbers_of_two_tables_prove_nothing():
    assert not Account("sam", "local", "1").is_possibly(Account("sam", "company", "1"), CONFIGURED)


def test_a_providers_subjects_differ_by_letter_case():
    assert not Account("oidc:AbC").is_possibly(Account("oidc:abc"), CONFIGURED)
