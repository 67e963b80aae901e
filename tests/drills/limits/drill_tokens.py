"""The cases for "Tokens and links" in docs/limits.md."""

from loginmod.modules.api_token import ApiTokenModule
from tests.authenticator import Authenticator
from tests.drills.limits.shared import expires
from tests.drills.limits.table import boundary, counted, covers, default
from tests.passwords import NEW


@covers("The lifetime of a password link")
def test_link_life(limit, accounts, clock):
    passwords = accounts.security.passwords()

    def link(lifetime=limit):
        return passwords.create_link("john", lifetime=lifetime)

    boundary(link, limit, "at most seven days")
    expires(link, lambda made: passwords.use_link(made, NEW), limit, clock, "link")


@covers("A user's API tokens in a domain")
def test_tokens(limit, accounts):
    counted(lambda: accounts.tokens.create("john"), limit, f"has {limit} tokens")


@covers("An API token's roles")
def test_token_roles(limit, accounts):
    def attempt(count):
        accounts.tokens.create("john", roles=map(str, range(count)))

    boundary(attempt, limit, f"at most {limit} roles")


@covers("An API token's lifetime")
def test_token_lifetime(thing, accounts):
    limit = default(ApiTokenModule.Options, "max_days")
    boundary(lambda days: accounts.tokens.create("john", days=days), limit, f"at most {limit}")


@covers("The name of an API token or a passkey")
def test_names(limit, accounts):
    def register(size):
        Authenticator().register(accounts.passkeys, accounts.john, "x" * size)

    boundary(register, limit, f"longer than {limit}")
    boundary(lambda size: accounts.tokens.create("john", "x" * size), limit, f"longer than {limit}")
