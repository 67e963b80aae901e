import pytest

from loginmod import Client, TrustedClientCredentials
from tests.support import outcome


@pytest.mark.parametrize(
    ("user", "secret", "ip", "expected"),
    [
        ("john", "s3cret", "127.0.0.1", "ok"),
        ("john", "s3cret", "::1", "ok"),
        ("john", "s3cret", "192.0.2.1", "AddressDeniedError"),
        ("john", "s3cret", None, "AddressDeniedError"),
        ("john", "wrong é", "127.0.0.1", "BadCredentialsError"),
        ("john", "", "127.0.0.1", "BadCredentialsError"),
        ("nobody", "s3cret", "127.0.0.1", "BadCredentialsError"),
        ("disabled", "s3cret", "127.0.0.1", "AccountDisabledError"),
    ],
)
def test_it_needs_the_address_the_secret_and_the_account(manage, user, secret, ip, expected):
    manager = manage({"module": "trusted-client", "options": {"secret": "s3cret"}})
    assert outcome(manager.login, TrustedClientCredentials(user, secret), Client(ip)) == expected
