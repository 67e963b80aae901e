import importlib.util
import subprocess
import sys

import pytest

import loginmod


def cas(**options):
    return {"plugin": "cas", "options": {"server_url": "https://cas.example.org"} | options}


def web(*chain):
    return {"public_url": "https://example.org", "chain": list(chain)}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (web(cas(), cas()), "two plugins are named 'cas'"),
        (web(cas(), cas(name="b")), "would be one account"),
        (
            web(cas(user_id="{username}", accounts="provider"), cas(name="b")),
            "would be one account",
        ),
        (web(cas(user_id="john")), r"holds \{username\} once"),
        (web(cas(server_url="http://cas.example.org")), "needs https"),
        ({"chain": [cas()]}, "needs web.public_url"),
    ],
)
def test_what_does_not_load(stack, section, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        stack("trusted", web=section)


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ({"accounts": "provider"}, ["cas:john", "b:john"]),
        ({"user_id": "{username}"}, ["john", "john"]),
    ],
)
def test_two_johns_are_one_only_on_purpose(stack, options, ids):
    plugins = stack("trusted", web=web(cas(**options), cas(name="b", **options)))._site().plugins
    assert [each.options.credentials(each.name, "john", {}).username for each in plugins] == ids


def test_a_site_may_have_no_directory(load):
    security = load({"domains": {"main": {"modules": ["trusted", "custom-membership"]}}})
    manager = loginmod.AuthenticationManager(security, "main")
    theirs = loginmod.TrustedCredentials("cas:john", in_directory=False)
    assert manager.login(theirs).identity.roles == {"users"}
    with pytest.raises(loginmod.LoginError, match="no directory"):
        manager.login(loginmod.TrustedCredentials("john"))


@pytest.mark.parametrize(("plugin", "extra"), [("saml", "saml"), ("spnego", "kerberos")])
def test_a_missing_extra_is_named(stack, monkeypatch, plugin, extra):
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: name not in ("onelogin", "gssapi")
    )
    with pytest.raises(loginmod.ConfigError, match=rf"loginmod\[{extra}\]"):
        stack("trusted", web=web(plugin))


def test_heavy_libraries_wait_until_they_are_configured(stack, tmp_path):
    stack("trusted", web=web(cas()))
    script = "import loginmod, sys; loginmod.load(sys.argv[1]); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "security.yaml"])
    assert not {b"onelogin", b"gssapi", b"joserfc", b"ldap3", b"sqlalchemy"} & set(output.split())
