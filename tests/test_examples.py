"""The files in config/."""

import re
import shutil
import subprocess
import sys

import pytest

import loginmod
from tests.examples import check_with_protect, furnish, guarded_app, needs
from tests.guides import visitor_of
from tests.servers.ldap import OpenLDAP, group, person
from tests.support import ROOT, login

EXAMPLES = sorted(path.name for path in (ROOT / "config").glob("*.yaml"))
#: The demo runs the first without the `web` extra. With the second, the caller gives credentials.
NOT_FOR_THE_WEB = "custom-membership.yaml", "sso.yaml"


@pytest.fixture
def example(tmp_path, monkeypatch):
    def example(name, **variables):
        shutil.copy(ROOT / "config" / name, tmp_path)
        furnish((tmp_path / name).read_text(), tmp_path, monkeypatch)
        for variable, value in variables.items():
            monkeypatch.setenv(variable, value)
        return loginmod.load(tmp_path / name)

    return example


@pytest.mark.parametrize(
    ("name", "server"), [(name, needs(ROOT / "config" / name)) for name in EXAMPLES], ids=EXAMPLES
)
def test_each_is_sound(example, name, server, tmp_path, request):
    if server:
        request.getfixturevalue(server)
    with example(name) as security:
        if name not in NOT_FOR_THE_WEB:
            check_with_protect(security, (tmp_path / name).read_text())
    assert loginmod.check(tmp_path / name).findings == []


@pytest.mark.parametrize(
    ("name", "roles"), [("portal.yaml", set()), ("custom-membership.yaml", {"users"})]
)
def test_the_password_stacks_log_in(example, name, roles):
    with example(name) as security:
        security.users("local").add("john", "secret")
        with pytest.raises(loginmod.BadCredentialsError):
            login(security, password="wrong", domain="portal")
        assert login(security, domain="portal").roles == roles


def test_the_sso_stack_takes_a_trusted_user_and_no_password(example):
    with example("sso.yaml") as security:
        security.users("local").add("john", "secret")
        context = loginmod.LoginContext(security, "portal", loginmod.TrustedCredentials("john"))
        assert context.login().identity.roles == {"users"}
        with pytest.raises(loginmod.LoginError):
            login(security, domain="portal")


def test_the_demo_shows_a_commit_an_abort_a_pause_and_groups():
    output = subprocess.check_output([sys.executable, ROOT / "config" / "demo.py"], text=True)
    assert "Committed: john has the roles ['partners', 'users']" in output
    assert "Aborted with BadCredentialsError" in output
    assert output.index("Paused at 'Before you start'") < output.index("Resumed: john")
    assert re.search(r"(?m)^1\.2 +password +one_of +login +passed", output)
    assert "Committed: mary of 'company'" in output


@pytest.fixture(scope="module")
def company():
    with OpenLDAP([person("john"), group("staff", "john")]) as server:
        yield server


@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("openldap.yaml", {"staff"}),
        ("local-then-ldap.yaml", {"staff"}),
        ("ldap-with-sql-roles.yaml", {"editors"}),
        ("ldap-custom-membership.yaml", {"staff", "users"}),
    ],
)
def test_the_ldap_stacks_log_in(example, company, name, roles):
    with example(name, LDAP_URL=company.tls_url, LDAP_PASSWORD="reader-secret") as security:
        if name == "ldap-with-sql-roles.yaml":
            security.users("local").add("john", None, [loginmod.Membership.parse("editors")])
        with pytest.raises(loginmod.BadCredentialsError):
            login(security, password="wrong", domain="portal")
        assert login(security, domain="portal").roles == roles
        assert visitor_of(guarded_app(security)).sign_in(at="/guarded").text == "guarded"
