import random

import pytest

import loginmod
from loginmod import ConfigError
from loginmod.directories.ldap import syntax

BASE = {"type": "ldap", "urls": "ldaps://ldap.example.org", "user_base": "dc=example,dc=org"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"urls": []}, "'urls' is empty"),
        ({"urls": "ldap.example.org"}, "ldap://HOST"),
        ({"urls": "ldap://a ldap://b"}, "is a list"),
        ({"urls": "ldap://a:port"}, "ldap://HOST"),
        ({"urls": "ldap://a/dc=org"}, "goes in user_base"),
        ({"bind_dn": "cn=x"}, "needs 'bind_password'"),
        ({"bind_dn": "cn=x", "bind_password": ""}, "neither may be empty"),
        ({"bind_password": "x"}, "needs 'bind_dn'"),
        ({"user_base": []}, "give 'user_base'"),
        ({"user_base": "people"}, "not a DN"),
        ({"user_base": ["ou=people", "dc=org"]}, "put quotes"),
        ({"user_dn": "uid=john,dc=org"}, "must use {username}"),
        ({"user_filter": "(uid={user})"}, "did you mean 'username'"),
        ({"user_filter": "(uid={0})"}, "no placeholder {0}"),
        ({"user_filter": "({username}=x)"}, "only after an ="),
        ({"user_filter": "(&(uid={username})"}, "not an LDAP filter"),
        ({"user_filter": "(a=b)(uid={username})"}, "not an LDAP filter"),
        ({"group_filter": "(member={dn})"}, "needs group_base"),
        ({"group_base": "dc=org", "group_filter": "(cn=*)"}, "all get every group"),
        ({"group_prefix": "company"}, "is a path"),
        ({"attributes": {"x": "userPassword"}}, "must not copy a password"),
        ({"preset": "active-directory"}, "go together"),
        ({"preset": "active-directory", "domain": "a.org"}, "service account"),
        ({"preset": "freeipa"}, "go together"),
        ({"forest": {"A": "a.org"}}, "needs preset"),
        ({"read_entry": False}, "only with user_dn"),
        ({"read_entry": False, "user_dn": "{username}", "user_filter": "(a=b)"}, "cannot work"),
        ({"urls": "ldap+srv://a.org/dc=org"}, "goes in user_base"),
        ({"referral_urls": "ldap+srv://a.org"}, "ldap://HOST"),
        ({"tls": "off"}, "unknown value"),
        ({"timeout": 0}, "timeout"),
        ({"ca_file": "absent.pem"}, "cannot read the file"),
        ({"ca_file": "security.yaml"}, "no certificate"),
        ({"cert_file": "security.yaml"}, "cannot be used"),
    ],
)
def test_a_mistake_is_found_at_load_with_its_line(stack, options, words):
    with pytest.raises(ConfigError) as caught:
        stack("password", directories={"company": BASE | options})
    assert words in str(caught.value)
    assert caught.value.line


def test_any_name_stays_one_value_of_a_dn_or_filter():
    rng = random.Random(3)
    for _ in range(3000):
        name = "".join(rng.choices('a2 ,+="\\#<>;*()\0é{}\n', k=rng.randint(1, 8)))
        dn = syntax.parse_dn(syntax.fill_dn("uid={username},dc=org", name))
        assert dn == ((("uid", name.strip()),), (("dc", "org"),))
        assert not set(syntax.fill_filter("(uid={username})", username=name)[1:-1]) & set("*()\0")


def test_dns_are_compared_by_meaning():
    spellings = [
        "CN=Doe\\, J+uid=j, OU=a  b",
        'uid=J + cn="doe, j",ou=A b',
        "cn=doe\\2c j+uid=j,ou=a b",
    ]
    assert len(set(map(syntax.dn_key, spellings))) == 1
    assert syntax.is_under("cn=x,OU=a, dc=org", "ou=a,dc=org")
    assert not syntax.is_under("cn=x\\,ou=a,dc=org", "ou=a,dc=org")


@pytest.mark.parametrize(
    ("option", "message"),
    [("user_filter: (uid=%s)", "write {username}"), ("group_map: {cn=a,dc=b: c}", "put quotes")],
)
def test_what_would_silently_match_nobody(load, option, message):
    with pytest.raises(ConfigError, match=message):
        load(f"directories: {{a: {{type: ldap, urls: ldaps://a, user_base: dc=a, {option}}}}}")


FOREIGN = [
    *("%uid", "%u", "%v", "%1", "%USERNAME%", "%{username}", "{{username}}", "{{.Username}}"),
    *("$login", "$1", ":username", "?", "<username>", "[search]", "#LOGIN#", "%uid@example.org"),
    *("%[1]s", "%{User-Name}", "smtp:%u", "__USERNAME__", "*%uid*"),
]


def with_filter(text):
    return {"a": {"type": "ldap", "urls": "ldaps://a", "user_base": "dc=a", "user_filter": text}}


@pytest.mark.parametrize("placeholder", FOREIGN)
def test_another_programs_placeholder_is_refused(stack, placeholder):
    text = f"(&(objectClass=person)(|(uid={placeholder})(mail={placeholder})))"
    with pytest.raises(ConfigError, match=r"another program's placeholder; write {username}"):
        stack("password", directories=with_filter(text))


@pytest.mark.parametrize(
    "value",
    [
        "100%",
        "50%off",
        "$sales",
        "[temp]",
        "a?",
        "\\25uid",
        "#1",
        "cn=%Admins,dc=a",
        "CN=$Mail Users,dc=a",
        "[User]*",
    ],
)
def test_a_value_that_only_resembles_one_is_not(stack, value):
    assert stack("password", directories=with_filter(f"(description={value})"))


@pytest.mark.parametrize(("top", "severity"), [({}, "note"), ({"edition": 2}, "warning")])
def test_one_beside_ours_still_loads_and_is_a_finding(stack, tmp_path, top, severity):
    stack("password", directories=with_filter("(|(uid={username})(mail=%u))"), **top)
    findings = loginmod.check(tmp_path / "security.yaml").findings
    assert [each.severity for each in findings if each.id == "foreign-placeholder"] == [severity]
