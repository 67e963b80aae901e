import os

import pytest

import loginmod
from loginmod.model.advice import advice_on
from tests.servers.passwords import PASSWORD, PasswordKdc
from tests.support import login, refusal


@pytest.mark.parametrize("name", ["john", "john@EXAMPLE.TEST", "john@example.test"])
def test_the_user_id_is_the_principal_without_its_realm(stack, kerberos, name):
    assert login(stack(kerberos.entry()), name, PASSWORD).user_id == "john"


@pytest.mark.parametrize(
    "name",
    [
        "john/admin",
        "john/admin@EXAMPLE.TEST",
        "john@OTHER.TEST",
        "john@OTHER.TEST@EXAMPLE.TEST",
        "john\\@OTHER.TEST",
        "joh\\n",
        "john@",
        "john @EXAMPLE.TEST",
        "@EXAMPLE.TEST",
    ],
)
def test_instances_and_other_realms_never_reach_the_kdc(stack, kerberos, name):
    security, before = stack(kerberos.entry()), kerberos.log.read_text().count("AS_REQ")
    assert type(refusal(security, name, PASSWORD)) is loginmod.BadCredentialsError
    assert kerberos.log.read_text().count("AS_REQ") == before


@pytest.mark.parametrize("service", [None, "host/localhost"])
def test_a_false_kdc_admits_nobody(stack, kerberos, monkeypatch, service):
    more = {"service": service} if service else {}
    security = stack(kerberos.entry(**more))
    with PasswordKdc() as false:
        false.admin("cpw -pw chosen john")
        monkeypatch.setenv("KRB5_CONFIG", str(false.config))
        error = refusal(security, "john", "chosen")
        assert type(error) is loginmod.DirectoryUnavailableError
        assert "could not be verified" in error.reason
        # The keys are all that is wrong with it.
        assert login(stack(false.entry(**more)), "john", "chosen").user_id == "john"
        # Nor does it help to claim that the service does not exist.
        false.admin("delprinc -force HTTP/localhost", "delprinc -force host/localhost")
        assert "could not be verified" in refusal(security, "john", "chosen").reason


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("stale", loginmod.PasswordExpiredError),
        ("fresh", loginmod.PasswordExpiredError),
        ("gone", loginmod.AccountExpiredError),
        ("barred", loginmod.AccountLockedError),
    ],
)
def test_the_kdcs_account_states_have_their_own_errors(stack, kerberos, name, error):
    assert type(refusal(stack(kerberos.entry()), name, PASSWORD)) is error


def test_a_page_keeps_quiet_about_an_expiry_that_the_kdc_tells_anybody(stack, kerberos):
    error = refusal(stack(kerberos.entry()), "stale", "wrong")
    assert isinstance(error, loginmod.PasswordExpiredError)
    assert advice_on(error) == loginmod.LoginError.public_message


def test_pre_authentication_works_and_a_typo_counts_once_at_the_kdc(stack, kerberos):
    security = stack(kerberos.entry())
    assert login(security, "guarded", PASSWORD).user_id == "guarded"
    found = [type(refusal(security, "careless", "wrong")) for _ in range(3)]
    assert found == [loginmod.BadCredentialsError] * 2 + [loginmod.AccountLockedError]


@pytest.mark.parametrize("service", ["host/localhost", "host/localhost@EXAMPLE.TEST"])
def test_the_service_can_be_named(stack, kerberos, service):
    assert login(stack(kerberos.entry(service=service)), "john", PASSWORD).user_id == "john"
    assert "for host/localhost@" in kerberos.log.read_text().rpartition("TGS_REQ")[2]


def test_a_keytab_without_the_service_is_an_outage(stack, kerberos, tmp_path):
    (tmp_path / "empty").write_bytes(b"\5\2")
    for options in ({"service": "HTTP/elsewhere"}, {"keytab": "empty"}):
        error = refusal(stack(kerberos.entry(**options)), "john", PASSWORD)
        assert type(error) is loginmod.DirectoryUnavailableError
        assert "the keytab cannot be used" in error.reason


def test_nothing_is_written_and_the_environment_is_unchanged(
    stack, kerberos, tmp_path, monkeypatch
):
    (caches := tmp_path / "caches").mkdir()
    monkeypatch.setenv("KRB5CCNAME", f"FILE:{caches}/tickets")
    monkeypatch.setenv("KRB5RCACHEDIR", str(caches))
    before = dict(os.environ)
    assert login(stack(kerberos.entry()), "john", PASSWORD).user_id == "john"
    assert (list(caches.iterdir()), dict(os.environ)) == ([], before)


def test_check_reports_a_kdc_that_is_down(stack, kerberos, tmp_path):
    stack(kerberos.entry())
    with kerberos.down():
        report = loginmod.check(tmp_path / "security.yaml", connect=True)
    assert any("KDC is unreachable" in each.reason for each in report.connections)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"realm": "A.TEST"}, "'keytab' is missing"),
        ({"realm": "A.TEST", "keytab": "absent"}, "cannot be read"),
        ({"realm": "A.TEST", "keytab": "security.yaml"}, "is not a keytab"),
        ({"realm": "a@b", "keytab": "absent"}, "name of a realm"),
    ],
)
def test_mistakes_in_the_options_are_found_at_load(stack, kerberos, options, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        stack({"module": "kerberos-password", "options": options})
