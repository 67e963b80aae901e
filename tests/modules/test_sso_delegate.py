import pytest

import loginmod
from tests.support import context, login

calls = []


class Recorder(loginmod.LoginModule):
    def note(self, phase):
        calls.append((phase, dict(self.options), self.login_passed))
        return True

    def login(self):
        return self.note("login")

    def commit(self):
        return self.note("commit")

    def abort(self):
        return self.note("abort")

    def logout(self):
        return self.note("logout")


def delegate(name, enabled=True, flag="required", **options):
    options = {"enabled": enabled, "delegate": name, **options}
    return {"module": "sso-delegate", "flag": flag, "options": options}


def test_every_phase_and_the_other_options_reach_the_delegate(stack):
    calls.clear()
    entry = delegate(f"{__name__}:Recorder", realm="x")
    attempt = context(stack(entry))
    attempt.login()
    attempt.logout()
    with pytest.raises(loginmod.AccessDeniedError):
        login(stack(entry, "tests.support:Veto"))
    assert [call[0] for call in calls] == ["login", "commit", "logout", "login", "commit", "abort"]
    assert calls[1] == ("commit", {"realm": "x"}, True)


def test_disabled_it_is_ignored_and_admits_no_trusted_user(stack):
    security = stack(delegate("${NOT_SET}", enabled=False), "identity-registering")
    attempt = context(security)
    attempt.login()
    assert (attempt.trace[0].result, attempt.trace[0].reason) == ("ignored", "disabled")
    with pytest.raises(loginmod.UnsupportedCredentialsError):
        loginmod.LoginContext(security, "main", loginmod.TrustedCredentials("john")).login()


def test_a_helper_stays_a_helper_behind_it(stack):
    security = stack(delegate("init-shared-state", flag="sufficient"), "shared-state")
    with pytest.raises(loginmod.BadCredentialsError):
        login(security, password="wrong")


@pytest.mark.parametrize(
    ("options", "meant"), [({"directry": "x"}, "directory"), ({"enabld": "no"}, "enabled")]
)
def test_its_options_are_checked_at_load(stack, options, meant):
    with pytest.raises(loginmod.ConfigError, match=f"did you mean '{meant}'"):
        stack({"module": "sso-delegate", "options": {"delegate": "trusted", **options}})
