import time

import pytest

import loginmod
from loginmod.model.advice import advice_on
from loginmod.modules import pam as module
from tests.examples import documented
from tests.servers.passwords import CODES, PASSWORD
from tests.support import in_parallel, outcome, typed

JOHN, MARY = typed("john", PASSWORD), typed("mary", PASSWORD)
PERMIT = "account required pam_permit.so"


def question(call, *arguments, **more):
    with pytest.raises(loginmod.InputRequiredError) as asked:
        call(*arguments, **more)
    return asked.value


def asked_of(manager, credentials=MARY):
    return question(manager.login, credentials, resumable=True)


def noting(pam):
    """A rule that adds the client's address to the file `runs`."""
    return f"auth optional pam_exec.so quiet log={pam.folder}/runs /usr/bin/printenv PAM_RHOST"


@pytest.mark.parametrize(
    ("auth", "account", "error"),
    [
        ("success", "acct_expired", "AccountExpiredError"),
        ("success", "new_authtok_reqd", "PasswordExpiredError"),
        ("success", "perm_denied", "AccessDeniedError"),
        ("success", "ignore", "AccessDeniedError"),
        ("success", "authinfo_unavail", "DirectoryUnavailableError"),
        ("user_unknown", "success", "BadCredentialsError"),
        ("maxtries", "success", "BadCredentialsError"),
        ("system_err", "success", "DirectoryUnavailableError"),
    ],
)
def test_pams_results_have_their_own_errors(manage, pam, auth, account, error):
    pam.rules(
        f"auth required {pam.password}",
        f"auth required pam_debug.so auth={auth}",
        f"account required pam_debug.so acct={account}",
    )
    assert outcome(manage(pam.entry()).login, JOHN) == error


@pytest.mark.parametrize(
    ("auth", "account", "is_told"),
    [("success", "new_authtok_reqd", True), ("authtok_expired", "success", False)],
)
def test_a_page_reports_an_expired_password_only_after_pam_has_accepted_it(
    manage, pam, auth, account, is_told
):
    pam.rules(
        f"auth required {pam.password}",
        f"auth required pam_debug.so auth={auth}",
        f"account required pam_debug.so acct={account}",
    )
    with pytest.raises(loginmod.PasswordExpiredError) as refused:
        manage(pam.entry()).login(JOHN)
    assert ("expired" in advice_on(refused.value)) == is_told


def test_the_user_is_the_one_that_pam_ends_with(manage, pam, monkeypatch):
    # pam_set_items copies this variable to the handle.
    monkeypatch.setenv("PAM_USER", "stranger")
    renaming = f"auth required {pam.wrapper_module('set_items')}"
    pam.rules(f"auth required {pam.password}", renaming, PERMIT)
    assert manage(pam.entry()).login(JOHN).identity.user_id == "stranger"


def test_rules_that_never_ask_for_the_password_admit_nobody(manage, pam):
    pam.rules("auth sufficient pam_permit.so", PERMIT)
    assert outcome(manage(pam.entry()).login, JOHN) == "AccessDeniedError"


def test_a_missing_service_does_not_fall_back_to_other(manage, pam, tmp_path):
    pam.rules(f"auth required {pam.password}", PERMIT)
    (pam.folder / "site").rename(pam.folder / "other")
    assert outcome(manage(pam.entry()).login, JOHN) == "DirectoryUnavailableError"
    report = loginmod.check(tmp_path / "security.yaml", connect=True)
    assert any("no PAM service 'site'" in each.reason for each in report.connections)


def test_a_wrong_code_is_asked_again_and_a_right_one_works_once(manage, pam):
    manager = manage(pam.entry())
    asked = asked_of(manager)
    assert asked.fields == {
        "answer": loginmod.Callback("One-time password (OATH) for `mary'", True)
    }
    assert outcome(manager.resume, asked.ticket, {"answer": "000000"}) == "WrongAnswerError"
    assert manager.resume(asked.ticket, {"answer": CODES[0]}).identity.user_id == "mary"
    again = asked_of(manager).ticket
    assert outcome(manager.resume, again, {"answer": CODES[0]}) == "WrongAnswerError"


def test_one_code_admits_one_of_several_parallel_logins(manage, pam):
    manager = manage(pam.entry())
    tickets = [asked_of(manager).ticket for _ in range(2)]
    found = in_parallel(lambda each: outcome(manager.resume, each, {"answer": CODES[0]}), tickets)
    assert sorted(found) == ["WrongAnswerError", "ok"]


def test_a_right_code_does_not_make_up_for_a_wrong_password(manage, pam):
    pam.rules(f"auth required {pam.password}", f"auth required {pam.one_time_code()}", PERMIT)
    manager = manage(pam.entry())
    ticket = asked_of(manager, typed("mary", "wrong")).ticket
    assert outcome(manager.resume, ticket, {"answer": CODES[0]}) == "WrongAnswerError"


def test_a_transaction_that_was_given_up_admits_nobody_even_if_pam_passes_it(manage, pam):
    pam.rules(f"auth required {pam.password}", f"auth optional {pam.one_time_code()}", PERMIT)
    assert outcome(manage(pam.entry()).login, MARY) == "InputRequiredError"


def test_an_answer_is_never_replayed_when_a_further_prompt_appears(manage, pam):
    code, second_password = pam.one_time_code(), pam.password
    pam.rules(*(f"auth requisite {rule}" for rule in (pam.password, code, second_password)), PERMIT)
    manager = manage(pam.entry())
    both = question(manager.resume, asked_of(manager).ticket, {"answer": CODES[0]})
    assert list(both.fields) == ["answer", "answer2"]
    session = manager.resume(both.ticket, {"answer": CODES[1], "answer2": PASSWORD})
    assert session.identity.user_id == "mary"


def test_listed_prompts_are_asked_first_and_pam_runs_once(manage, pam):
    code = f"auth requisite {pam.one_time_code()}"
    pam.rules(noting(pam), code, f"auth required {pam.password}", PERMIT)
    manager = manage(pam.entry(prompts=["One-time password"]))
    asked = asked_of(manager)
    assert not (pam.folder / "runs").exists()
    session = manager.resume(asked.ticket, {"answer": CODES[0]}, loginmod.Client("192.0.2.7"))
    assert session.identity.user_id == "mary"
    assert (pam.folder / "runs").read_text().count("192.0.2.7") == 1


def test_a_user_who_is_not_prompted_may_leave_a_listed_prompt_empty(manage, pam):
    manager = manage(pam.entry(prompts=["One-time password"]))
    assert outcome(manager.resume, asked_of(manager, JOHN).ticket, {"answer": ""}) == "ok"
    assert outcome(manager.resume, asked_of(manager).ticket, {"answer": ""}) == "WrongAnswerError"


def test_messages_are_shown_with_the_prompt_that_follows_them(manage, pam):
    pam.rules(
        "auth optional pam_echo.so Welcome",
        f"auth requisite {pam.password} verbose",
        "auth optional pam_echo.so Open your app.",
        f"auth required {pam.one_time_code()}",
    )
    prompt = asked_of(manage(pam.entry())).fields["answer"].prompt
    assert ("Welcome" in prompt, "Open your app. One-time password" in prompt) == (False, True)


def test_prompts_that_change_end_the_login(manage, pam):
    manager = manage(pam.entry())
    ticket = asked_of(manager).ticket
    pam.rules(*[f"auth requisite {pam.password}"] * 2, PERMIT)
    assert outcome(manager.resume, ticket, {"answer": PASSWORD}) == "AccessDeniedError"


def test_the_number_of_prompts_is_bounded(manage, pam, monkeypatch):
    monkeypatch.setattr(module, "MAX_NEW_PROMPTS", 1)
    rules = (pam.password, pam.one_time_code(), pam.password)
    pam.rules(*(f"auth required {rule}" for rule in rules), PERMIT)
    manager = manage(pam.entry())
    ticket = asked_of(manager).ticket
    assert outcome(manager.resume, ticket, {"answer": CODES[0]}) == "AccessDeniedError"


def test_a_prompt_that_comes_again_means_that_its_answer_was_wrong(manage, pam):
    second_chance = [f"auth sufficient {pam.one_time_code()}"] * 2
    pam.rules(f"auth requisite {pam.password}", *second_chance, "auth required pam_deny.so", PERMIT)
    manager = manage(pam.entry())
    ticket = asked_of(manager).ticket
    assert outcome(manager.resume, ticket, {"answer": "000000"}) == "WrongAnswerError"
    assert outcome(manager.resume, ticket, {"answer": CODES[0]}) == "ok"


def test_without_config_dir_the_service_is_the_systems(manage, pam, monkeypatch):
    def pam_start(service, user, conversation, handle):
        start_in = module.pamela.LIBPAM.pam_start_confdir
        return start_in(service, user, conversation, bytes(pam.folder), handle)

    # The test's folder stands in for /etc/pam.d.
    monkeypatch.setattr(module, "_SYSTEM_FOLDERS", [pam.folder])
    monkeypatch.setattr(module.pamela, "PAM_START", pam_start)
    manager = manage({"module": "pam", "options": {"service": "site"}})
    assert [outcome(manager.login, each) for each in (JOHN, typed())] == [
        "ok",
        "BadCredentialsError",
    ]


@pytest.mark.parametrize("error", ["InputRequiredError", "DirectoryUnavailableError"])
def test_rules_that_go_on_after_a_wrong_password_give_no_free_guesses(manage, pam, error):
    fallback = pam.password if "Input" in error else "pam_debug.so auth=authinfo_unavail"
    pam.rules(f"auth sufficient {pam.password}", f"auth required {fallback}", PERMIT)
    manager = manage(pam.entry())
    assert {outcome(manager.login, typed(), resumable=True) for _ in range(5)} == {error}
    assert outcome(manager.login, JOHN) == "AccountLockedError"


def test_the_delay_after_a_failure_is_kept_and_holds_up_nobody_else(manage, pam, monkeypatch):
    pam.rules("auth optional pam_faildelay.so delay=8000000", f"auth required {pam.password}")
    manager, slept = manage(pam.entry()), []
    lock = module._ONE_AT_A_TIME._lock.get()
    monkeypatch.setattr(time, "sleep", lambda n: slept.append((n, lock.locked())))
    assert outcome(manager.login, typed()) == "BadCredentialsError"
    assert [locked for seconds, locked in slept if 4 <= seconds <= 12] == [False]


def test_a_stuck_transaction_is_an_outage_for_others_unless_they_run_concurrently(
    manage, pam, monkeypatch
):
    monkeypatch.setattr(module, "_WAIT_SECONDS", 0.05)
    with module._ONE_AT_A_TIME:
        assert outcome(manage(pam.entry()).login, JOHN) == "DirectoryUnavailableError"
        assert outcome(manage(pam.entry(concurrent=True)).login, JOHN) == "ok"


@pytest.mark.parametrize("options", [{"service": "../su"}, {"service": "Site"}, {"prompts": [" "]}])
def test_mistakes_in_the_options_are_found_at_load(manage, pam, options):
    with pytest.raises(loginmod.ConfigError, match=next(iter(options))):
        manage(pam.entry(**options))


def test_the_manuals_rules_make_a_refusal_of_pam_exec_a_wrong_password(manage, pam):
    script = pam.folder / "check"
    script.write_text(f'#!/bin/sh\n[ "$(tr -d \'\\0\')" = "{PASSWORD}" ]\n')
    script.chmod(0o755)
    manual = documented("external.md", "/etc/pam.d/portal")
    rules = manual.replace("/usr/local/bin/check-password", str(script))
    login, wrong = manage(pam.entry()).login, typed("john", "wrong")
    pam.rules(rules)
    assert (outcome(login, JOHN), outcome(login, wrong)) == ("ok", "BadCredentialsError")
    pam.rules(rules.replace("sufficient", "required"))
    assert outcome(login, wrong) == "DirectoryUnavailableError"
