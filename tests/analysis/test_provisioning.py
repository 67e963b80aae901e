"""What `check` says about `provision`, and about unlimited starts."""

import attrs
import pytest

import loginmod
from loginmod.authoring import DatabaseUrl
from tests.own_modules import Helper, own
from tests.provisioning import EITHER, MOVE, PROVISION, password

OLD = {
    "type": "sql",
    "url": "sqlite:///old.db",
    "password_query": "SELECT a, b WHERE a = :username",
}
DIRECTORIES = {"local": {"type": "sql", "url": "sqlite:///users.db"}, "legacy": OLD}
SIGN_ON = {"module": "trusted", "options": {"directory": "legacy"}}


def ids(report):
    return {each.id for each in report.findings}


@pytest.mark.parametrize(
    "modules", [[EITHER, MOVE, "totp"], [password("legacy"), PROVISION], [SIGN_ON, EITHER, MOVE]]
)
def test_a_sound_stack_has_no_finding(check, modules):
    assert ids(check(*modules, directories=DIRECTORIES)) == set()


@pytest.mark.parametrize(
    "modules",
    [
        [password("legacy"), MOVE],
        [SIGN_ON | {"flag": "sufficient"}, EITHER, MOVE],
        [{"one_of": EITHER["one_of"][::-1]}, MOVE],
        [password("local") | {"flag": "sufficient"}, password("legacy"), MOVE],
        [
            {
                "one_of": [
                    password("local") | {"when": {"outside": ["10.0.0.0/8"]}},
                    password("legacy"),
                ]
            },
            MOVE,
        ],
        [{"one_of": [password("local"), {"stack": [password("legacy"), MOVE]}, SIGN_ON]}],
    ],
)
def test_a_way_round_the_new_directory_is_an_error(check, modules):
    assert "old-directory-admits" in ids(check(*modules, directories=DIRECTORIES))


def test_so_is_one_in_another_domain(check):
    domains = {"new": {"modules": [EITHER, MOVE]}, "old": {"modules": [password("legacy")]}}
    (found,) = check(directories=DIRECTORIES, domains=domains).findings
    assert (found.id, found.severity, found.domain) == ("old-directory-admits", "error", "old")


@pytest.mark.parametrize("keys", [{"flag": "optional"}, {"when": {"outside": ["10.0.0.0/8"]}}])
def test_an_optional_provision_is_reported(check, keys):
    report = check(password("legacy"), PROVISION | keys, directories=DIRECTORIES)
    assert ids(report) == {"optional-provision"}


class Plain(Helper):
    provides = ("second-factor",)

    def login(self):
        return True


@pytest.mark.parametrize(("edition", "found"), [(1, {"unlimited-starts"}), (2, set())])
def test_a_plain_factor_is_unlimited_only_without_the_edition(check, edition, found):
    assert ids(check("password", f"{__name__}:Plain", edition=edition)) == found


def test_one_class_with_two_sets_of_options_is_an_unclear_source(check):
    def domain(url):
        return {"modules": [own("IgnoresWrongPasswords", url=url), PROVISION]}

    assert ids(check(domains={"a": domain("x"), "b": domain("x")})) == set()
    assert ids(check(domains={"a": domain("x"), "b": domain("y")})) == {"unclear-source"}


class OwnTable(loginmod.LoginModule):
    @attrs.frozen
    class Options:
        url: DatabaseUrl

    def login(self):
        return False


def test_so_is_one_whose_options_differ_only_in_a_database(check):
    def domain(name):
        options = {"url": f"sqlite:///{name}.db"}
        return {"modules": [{"module": f"{__name__}:OwnTable", "options": options}, PROVISION]}

    assert ids(check(domains={"a": domain("x"), "b": domain("x")})) == set()
    assert ids(check(domains={"a": domain("x"), "b": domain("y")})) == {"unclear-source"}
