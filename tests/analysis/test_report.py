import pytest

import loginmod

CHECK = "tests.support:Veto"
LDAP = {"type": "ldap", "urls": "ldap://a.example", "user_base": "dc=a"}
LENIENT = {"module": "totp", "options": {"allow_unenrolled": True}}


def ids(report):
    return sorted(finding.id for finding in report.findings)


def test_the_ways_in(check):
    report = check(
        "remember-me sufficient",
        "password optional",
        {"module": "password", "flag": "optional", "options": {"directory": "company"}},
        "totp",
        directories={"local": {"type": "sql", "url": "sqlite:///users.db"}, "company": LDAP},
    )
    password = ["password (local) + totp", "password (company) + totp"]
    assert report.ways == {"main": {"password": password, "remember-me": ["remember-me"]}}
    ids = [found.id for found in report.findings]
    assert (bool(report), ids) == (True, ["no-second-factor", "shared-user-ids"])


@pytest.mark.parametrize(
    ("modules", "expected"),
    [
        (["password sufficient", "password"], []),
        (["sso-delegate", "identity-registering"], []),
        (["trusted", "custom-membership", "identity-registering"], []),
        (["password", "totp", "identity-registering sufficient"], []),
        (["password sufficient", f"{CHECK} optional"], []),
        (["init-shared-state", CHECK], ["no-way-in"]),
        (["custom-membership", "password"], ["no-way-in", "unmet-need"]),
        (["custom-membership optional", "password"], ["unmet-need"]),
        (["shared-state", "init-shared-state"], ["no-way-in", "unmet-need"]),
        (["trusted", "custom-membership", "password"], ["no-way-in", "unmet-need"]),
        (["password sufficient", "password", "totp"], ["skips-second-factor"]),
        (["password sufficient", "password", CHECK], ["skips-check"]),
        (["password sufficient", "password", "custom-membership"], ["skips-roles"]),
        (["password sufficient", "identity-registering"], ["skips-registration"]),
        (["password", "totp optional"], ["optional-second-factor"]),
        (["password", "totp sufficient"], ["optional-second-factor"]),
        (["password", LENIENT], ["optional-second-factor"]),
        (["password", "identity-registering sufficient", "password"], ["never-runs"]),
        (["trusted", "init-shared-state"], ["never-runs"]),
    ],
)
def test_faults_of_a_stack(check, modules, expected):
    report = check(*modules)
    assert (ids(report), bool(report)) == (expected, not expected)


def test_a_finding_has_its_line_and_a_fix(check, tmp_path):
    (finding,) = check("password", "totp optional").findings
    assert (finding.domain, finding.severity, finding.fix) == (
        "main",
        "warning",
        "make it required",
    )
    assert "totp" in (tmp_path / "security.yaml").read_text().splitlines()[finding.line - 1]


@pytest.mark.parametrize(
    ("top", "expected", "passes"),
    [
        ({"web": {}}, ["memory-store"], True),
        ({"web": {}, "store": {"url": "redis://:${PW:-}@a"}}, [], True),
        ({"store": {"url": "redis://:hunter2@a"}}, ["secret-in-file"], True),
        ({"store": {"url": "postgresql://a@b:hunter2@a/a"}}, ["secret-in-file"], True),
        ({"store": {"url": "postgresql://a/a?sslpassword=hunter2"}}, ["secret-in-file"], True),
        ({"store": {"url": "postgresql://a:${PW:-hunter2}@a/a"}}, ["secret-in-file"], True),
        ({"web": {"chain": ["remember-me"]}}, ["memory-store", "unaccepted-credentials"], False),
        (
            {"web": {"chain": ["proxy-header"]}},
            ["memory-store", "no-trusted-proxy", "unaccepted-credentials"],
            False,
        ),
        ({"directories": {"a": LDAP | {"tls": "None"}}}, ["no-tls"], False),
        (
            {"directories": {"a": LDAP | {"bind_dn": "a", "bind_password": "hunter2"}}},
            ["secret-in-file"],
            True,
        ),
        ({"directories": {"a": LDAP | {"bind_dn": "a", "bind_password": "${PATH}"}}}, [], True),
        (
            {"directories": {"a": {"type": "sql", "url": "sqlite://", "password_format": "plain"}}},
            ["plain-text-passwords"],
            False,
        ),
    ],
)
def test_faults_around_the_stack(check, top, expected, passes):
    report = check(**top)
    assert (ids(report), bool(report)) == (expected, passes)
    assert "hunter2" not in repr(report)


def test_silence_covers_its_own_entry_and_what_is_inside(check):
    quiet = {"module": "totp", "flag": "optional", "silence": "Optional-Second-Factor"}
    assert [f.place for f in check("password", quiet, "totp optional").findings] == [
        "domains.main.modules[2]"
    ]
    assert check("password", "totp optional", domain={"silence": [quiet["silence"]]})
    assert check("password", "totp optional", silence=[quiet["silence"]])
    directories = {"a": LDAP | {"tls": "none", "silence": "no-tls"}, "ab": LDAP | {"tls": "none"}}
    assert [f.place for f in check(directories=directories).findings] == ["directories.ab.tls"]
    assert check(web={"silence": "memory-store"}).findings == []


def test_a_misspelt_silence_does_not_load(stack):
    with pytest.raises(loginmod.ConfigError, match="did you mean 'no-tls'"):
        stack("password", silence=["no-tsl"])


def test_nothing_is_contacted_or_created(check, tmp_path):
    assert check("password", "totp", store={"url": "sqlite:///state.db"}).connections == []
    assert [path.name for path in tmp_path.iterdir()] == ["security.yaml"]


class OneWord(loginmod.LoginModule):
    proves_identity = False
    needs = "identity"

    def login(self):
        return True


def test_one_word_is_not_a_set_of_letters(check):
    assert check("password", f"{__name__}:OneWord").findings == []


def test_totp_secrets_in_clear_are_noted(check, monkeypatch):
    monkeypatch.setenv("KEY", "A" * 43 + "=")
    report = check("password", "totp", silence=[])
    assert ([each.id for each in report.findings], bool(report)) == (["clear-totp-secrets"], True)
    assert (
        check("password", {"module": "totp", "options": {"keys": "${KEY}"}}, silence=[]).findings
        == []
    )


@pytest.mark.parametrize(
    ("chain", "top", "severities"),
    [
        (["form"], {"edition": 2}, ["warning"]),
        (["form"], {}, ["note"]),
        (["form", "remember-me"], {"edition": 2}, []),
        (["basic"], {"edition": 2}, []),
    ],
)
def test_remember_me_without_its_plugin(check, chain, top, severities):
    found = check("password", "remember-me", web={"chain": chain}, **top).findings
    assert [each.severity for each in found if each.id == "no-remember-me-plugin"] == severities
