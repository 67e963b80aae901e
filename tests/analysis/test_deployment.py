import attrs
import pytest

import loginmod
from loginmod.config.silences import SEVERITIES
from tests.support import ROOT

WEB = {"public_url": "https://example.org", "trusted_proxies": ["127.0.0.1"]}
DOMAIN = {"listeners": [{"listener": "audit-log", "options": {"file": "audit.log"}}]}
LIVE = {"edition": 2, "store": {"url": "sqlite:///state.db"}, "web": WEB, "domain": DOMAIN}
MONITORING = {"plugin": "monitoring", "options": {"addresses": ["::1", "::/0"]}}
KEY = "A" * 43 + "="
NO_LOCKOUT = DOMAIN | {"checks": [{"check": "brute-force", "enabled": False}]}


@pytest.fixture
def found(check):
    """What `--deploy` reports about a sound site with these changes. None removes a section."""

    def found(*modules, **changes):
        sections = {key: value for key, value in (LIVE | changes).items() if value is not None}
        report = check(*modules, deploy=True, **{"silence": [], **sections})
        return [(each.id, each.severity, each.place) for each in report.findings]

    return found


def test_a_sound_site_has_no_findings(found):
    assert found() == []


@pytest.mark.parametrize(
    ("changes", "id", "severity", "place"),
    [
        ({"edition": None}, "no-edition", "warning", ""),
        ({"edition": 1}, "no-edition", "warning", ""),
        ({"web": {"trust_unix_socket": True}}, "no-https", "warning", "web"),
        ({"web": WEB | {"public_url": "http://a.test"}}, "no-https", "warning", "web.public_url"),
        ({"web": {"public_url": "HTTPS://example.org"}}, "no-proxy", "note", "web"),
        (
            {"web": WEB | {"trusted_proxies": "0.0.0.0/0"}},
            *("trusts-every-address", "warning", "web.trusted_proxies"),
        ),
        (
            {"web": WEB | {"chain": ["form", MONITORING]}},
            *("trusts-every-address", "warning", "web.chain[1].options.addresses"),
        ),
        ({"store": None}, "memory-store", "warning", "web"),
        ({"store": {"url": "sqlite://"}}, "memory-store", "warning", "web"),
        ({"store": None, "web": None}, "memory-store", "warning", "store"),
        ({"store": {"url": "redis://:secret@localhost"}}, "secret-in-file", "warning", "store.url"),
        ({"domain": NO_LOCKOUT}, "no-lockout", "warning", "domains.main.checks"),
        (
            {"domain": DOMAIN | {"sessions": {"recheck": 0}}},
            *("no-recheck", "note", "domains.main.sessions"),
        ),
        ({"domain": {}}, "no-audit-log", "note", "domains.main"),
    ],
)
def test_each_mistake_is_reported_once_and_can_be_silenced(
    found, check, changes, id, severity, place
):
    assert found(**changes) == [(id, severity, place)]
    assert found(**changes, silence=[id]) == []
    assert check(**{key: value for key, value in (LIVE | changes).items() if value is not None})


def test_unencrypted_app_secrets_are_a_warning(found):
    assert found("password", "totp") == [
        ("clear-totp-secrets", "warning", "domains.main.modules[1]")
    ]


@pytest.mark.parametrize(("keys", "place"), [(KEY, ""), (["${TOTP_KEY}", KEY], "[1]")])
def test_a_key_in_a_list_is_a_secret_in_the_file(found, monkeypatch, keys, place):
    monkeypatch.setenv("TOTP_KEY", "B" * 42 + "A=")
    assert found("password", {"module": "totp", "options": {"keys": keys}}) == [
        ("secret-in-file", "warning", f"domains.main.modules[1].options.keys{place}")
    ]


class Keyed(loginmod.LoginModule):
    proves_identity = False

    @attrs.frozen
    class Options:
        pool: frozenset[loginmod.Secret] = frozenset()
        clients: dict[str, tuple[loginmod.Secret, ...]] = attrs.Factory(dict)

    def login(self):
        return True


@pytest.mark.parametrize(
    ("options", "place"),
    [({"pool": ["hush"]}, "pool[0]"), ({"clients": {"a": ["hush"]}}, "clients.a[0]")],
)
def test_a_secret_is_found_at_any_depth_and_never_quoted(check, options, place):
    report = check("password", {"module": f"{__name__}:Keyed", "options": options})
    assert [(each.id, each.place) for each in report.findings] == [
        ("secret-in-file", f"domains.main.modules[1].options.{place}")
    ]
    assert "hush" not in repr(report)


@pytest.mark.parametrize("section", ["store", "web"])
def test_the_memory_store_is_silenced_in_either_section(found, section):
    sections = {"store": {}, "web": WEB}
    assert found(**sections | {section: sections[section] | {"silence": "memory-store"}}) == []


def test_a_domain_without_passwords_needs_no_lockout(found):
    assert found("trusted", web=None, domain=NO_LOCKOUT) == []


def test_a_rule_that_permits_every_address_trusts_nobody(found):
    rule = {"check": "address", "options": {"others": ["0.0.0.0/0"]}}
    assert found(domain=DOMAIN | {"checks": [rule]}) == []


@pytest.mark.parametrize(
    ("url", "is_clear"),
    [
        ("redis://cache.test", True),
        ("redis+sentinel://127.0.0.1,cache.test/main", True),
        ("rediss://cache.test", False),
        ("redis://[::1]", False),
        ("postgresql://db.test/app", True),
        ("postgresql:///app?host=db.test", True),
        ("postgresql://db.test/app?sslmode=prefer", True),
        ("postgresql://db.test/app?sslmode=verify-full", False),
        ("postgresql:///app?host=/run/postgresql", False),
        ("postgresql://LOCALHOST/app", False),
        ("mysql://db.test/app", True),
        ("mysql://db.test/app?ssl-mode=PREFERRED", True),
        ("mysql://db.test/app?ssl_disabled=false", True),
        ("mysql://db.test/app?ssl_disabled=false&ssl_verify_identity=true", False),
        ("mysql://db.test/app?ssl-mode=VERIFY_IDENTITY", False),
    ],
)
def test_a_connection_to_another_machine_should_require_tls(found, url, is_clear):
    assert found(store={"url": url}) == [("clear-connection", "note", "store.url")] * is_clear


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("security.yaml", ""),
        ("users.db", "directories.local.url"),
        ("pages", "web.templates"),
        ("key", "domains.main.modules[1].options.keys[0]"),
        ("state", "store.url"),
    ],
)
def test_a_file_that_everybody_can_change(found, tmp_path, name, place):
    (tmp_path / "pages").mkdir()
    (tmp_path / "users.db").touch()
    (tmp_path / "state").mkdir()
    (tmp_path / "key").write_text(KEY)
    modules = "password", {"module": "totp", "options": {"keys": ["${file:key}"]}}
    more = {"web": WEB | {"templates": "pages"}, "store": {"url": "sqlite:///state/new.db"}}
    assert found(*modules, **more) == []
    (tmp_path / name).chmod(0o757)
    assert found(*modules, **more) == [("writable-by-all", "warning", place)]


def test_the_audit_log_may_be_a_device(found):
    listener = {"listener": "audit-log", "options": {"file": "/dev/null"}}
    assert found(domain={"listeners": [listener]}) == []


def test_a_mapping_has_no_file_of_its_own():
    domains = {"main": {"modules": ["anonymous"]}}
    report = loginmod.check({"edition": 2, "domains": domains}, deploy=True)
    assert {each.id for each in report.findings} == {"memory-store", "no-audit-log"}


def test_the_manual_explains_every_finding():
    page = (ROOT / "docs" / "validating.md").read_text()
    assert [id for id in SEVERITIES if f"`{id}`" not in page] == []
