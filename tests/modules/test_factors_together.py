"""Second factors beside each other, beside conditions, and beside a password that must change."""

import pytest

import loginmod
from tests.authenticator import Authenticator, factor, passwordless
from tests.passwords import AGEING, CHANGING, NEW, OTHER, question, raised, twice
from tests.support import code, enrol, outcome, people, typed

NEVER = {"when": {"user": "Nobody"}}
OUTSIDE = {"outside": "192.0.2.0/24"}
STORE = {"url": "sqlite:///state.db"}


def totp(**options):
    return {"module": "totp", "options": {"url": "sqlite:///totp.db", **options}}


def passkey(**options):
    return factor(url="sqlite:///keys.db", **options)


def john(manager):
    return manager.security.directory(next(iter(manager._realm.directories))).lookup("john")


def device_of(manager):
    device = Authenticator()
    device.register(manager.security.passkeys(), john(manager))
    return device


def next_question(manager, asked, answers):
    return raised(loginmod.InputRequiredError, manager.resume, asked.ticket, answers)


def enrolling(asked):
    """The answer to the question that sets up an app or a passkey."""
    if "passkey" in asked.fields:
        return {"passkey": Authenticator()(asked.fields["passkey"])}
    return {"code": code(asked.shown["secret"].value.replace(" ", ""))}


def factors_of(manager):
    options = manager._realm.domain.entries[1].options
    if hasattr(options, "passkeys"):
        return options.passkeys.list()
    return options.enrolments.find(john(manager))


class Pin(loginmod.LoginModule):
    proves_identity = False
    provides = ("second-factor",)

    @classmethod
    def is_enrolled(cls, options, user):
        return user.user_id == "john"

    def login(self):
        return self.challenge("PIN", pin=loginmod.CodeCallback())["pin"] == "1"


class Farewell(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        return True

    def before_success(self):
        self.challenge("Last words", words=loginmod.CodeCallback())


class Promote(loginmod.LoginModule):
    """Gives its role in commit(), as a JAAS module does."""

    proves_identity = False

    def login(self):
        return True

    def commit(self):
        self.shared_state.identity = self.shared_state.identity.adding(roles=["bosses"])
        return True


@pytest.mark.parametrize("own", [False, True])
def test_an_expired_password_needs_a_factor_that_its_condition_would_skip(manage, own):
    entry = {"module": f"{__name__}:Pin"} if own else totp()
    manager = manage(CHANGING, entry | NEVER, directories=AGEING)
    answer = {"pin": "1"} if own else {"code": code(enrol(manager.security))}
    asked = question(manager)
    assert list(asked.fields) == list(answer)
    assert manager.resume(next_question(manager, asked, answer).ticket, twice()).second_factor


def test_a_user_with_no_factor_changes_an_expired_password(manage):
    manager = manage(CHANGING, totp() | NEVER, directories=AGEING)
    assert not manager.resume(question(manager).ticket, twice()).second_factor


def test_a_passkey_that_is_only_another_way_in_does_not_block_the_change(manage):
    manager = manage(CHANGING, passwordless(url="sqlite:///keys.db"), directories=AGEING)
    device_of(manager)
    assert manager.resume(question(manager).ticket, twice()).identity.user_id == "john"


@pytest.mark.parametrize(
    "modules",
    [[CHANGING | {"flag": "sufficient"}, totp()], [CHANGING, totp() | {"flag": "optional"}]],
)
def test_no_flag_lets_a_password_alone_change_itself(manage, modules):
    manager = manage(*modules, directories=AGEING)
    enrol(manager.security)
    given = loginmod.PasswordCredentials("john", "secret", "000000")
    for entry_point in (manager.login, manager.authenticate):
        assert outcome(entry_point, given, callback_handler=lambda _: NEW) != "ok"
    assert manager.security.directory("own").password == "secret"


def test_enrolling_asks_for_the_factor_that_the_user_has(manage):
    manager = manage("password", totp(enroll=True, recovery_codes=0), passkey() | NEVER)
    device, asked = device_of(manager), question(manager)
    asked = next_question(manager, asked, enrolling(asked))
    assert factors_of(manager) == []
    manager.resume(asked.ticket, {"passkey": device(asked.fields["passkey"])})
    assert len(factors_of(manager)) == 1


@pytest.mark.parametrize("held", ["skipped", "passwordless"])
def test_a_password_alone_enrols_nothing_beside_another_factor(manage, held):
    if held == "skipped":
        manager = manage("password", totp() | NEVER, passkey(enroll=True))
        enrol(manager.security)
    else:
        alone = passwordless(url="sqlite:///keys.db")
        manager = manage("password", alone, totp(enroll=True, recovery_codes=0))
        device_of(manager)
    asked = question(manager)
    assert outcome(manager.resume, asked.ticket, enrolling(asked)) == "AccessDeniedError"


def test_a_step_up_asks_only_for_the_factors_that_the_user_has(manage):
    manager = manage("password", totp(enroll=True) | NEVER, passkey() | NEVER)
    device, session = device_of(manager), manager.login(typed())
    new = manager.step_up(session, typed(), second_factor=True, callback_handler=device)
    assert new.proved_by == ("password", "passkey")


def test_a_step_up_opens_no_way_in_that_a_condition_closes(manage):
    manager = manage("password", passwordless(url="sqlite:///keys.db") | {"when": OUTSIDE})
    credentials = device_of(manager).credentials(manager.security.passkeys())
    session, inside = manager.login(typed()), loginmod.Client("192.0.2.1")
    assert outcome(manager.step_up, session, credentials, inside, second_factor=True) != "ok"


@pytest.mark.parametrize("enrols", [False, True])
@pytest.mark.parametrize("make", [totp, passkey])
def test_two_conditions_that_both_hold_ask_once(manage, make, enrols):
    entry = make(enroll=True, **({"recovery_codes": 0} if make is totp else {}))
    conditions = [{"user": "role:staff"}, OUTSIDE]
    modules = [entry | {"when": each} for each in conditions]
    manager = manage("password", *modules, directories=people(john=["/staff"]))
    held = None if enrols else enrol(manager.security) if make is totp else device_of(manager)
    asked = question(manager)
    if enrols:
        answers = enrolling(asked)
    else:
        answers = (
            {"code": code(held)} if make is totp else {"passkey": held(asked.fields["passkey"])}
        )
    assert manager.resume(asked.ticket, answers).second_factor


def test_a_role_that_is_given_in_commit_does_not_escape_the_factor(manage):
    entry = totp() | {"when": {"user": "role:bosses"}}
    manager = manage("password", f"{__name__}:Promote", entry)
    assert "only after its turn" in raised(loginmod.LoginError, manager.login, typed()).reason


@pytest.mark.parametrize("finishes", [False, True])
@pytest.mark.parametrize("entry", [totp(enroll=True, recovery_codes=0), passkey(enroll=True)])
def test_a_new_factor_goes_with_a_login_that_is_abandoned_after_commit(
    manage, clock, entry, finishes
):
    first, second = (manage(CHANGING, entry, directories=AGEING, store=STORE) for _ in "12")
    asked = question(first)
    asked = next_question(first, asked, enrolling(asked))
    asked = next_question(first, asked, twice(OTHER))
    if finishes:
        first.resume(asked.ticket, twice())
    clock(301)
    second._realm.end_expired()
    assert len(factors_of(second)) == finishes


@pytest.mark.parametrize("entry", [totp(enroll=True, recovery_codes=0), passkey(enroll=True)])
def test_but_not_once_another_login_has_used_it(manage, clock, entry):
    manager, device = manage(CHANGING, entry, directories=AGEING), Authenticator()
    asked = question(manager)
    secret = asked.shown["secret"].value.replace(" ", "") if asked.shown else None

    def answers(asked):
        return {"code": code(secret)} if secret else {"passkey": device(asked.fields["passkey"])}

    next_question(manager, next_question(manager, asked, answers(asked)), twice(OTHER))
    clock(30)
    asked = question(manager)
    manager.resume(next_question(manager, asked, answers(asked)).ticket, twice())
    clock(301)
    manager.end_expired()
    assert len(factors_of(manager)) == 1


def test_a_login_may_pause_after_it_has_changed_the_password(manage):
    manager = manage(CHANGING, f"{__name__}:Farewell", directories=AGEING)
    asked = next_question(manager, question(manager), twice())
    assert manager.resume(asked.ticket, {"words": "bye"}).identity.user_id == "john"


def test_delegated_entries_keep_their_conditions_and_guard_the_password(manage):
    def delegated(name, options):
        return {"module": "sso-delegate", "options": {"delegate": name, **options}}

    changing, app = delegated("password", CHANGING["options"]), delegated("totp", totp()["options"])
    manager = manage(changing, app | NEVER, directories=AGEING)
    answer = {"code": code(enrol(manager.security))}
    manager.resume(next_question(manager, question(manager), answer).ticket, twice())
    assert not manager.login(typed(password=NEW)).second_factor


@pytest.mark.parametrize("other", ["mary", "anne"])
def test_a_condition_on_roles_is_about_the_user_who_is_acted_as(manage, other):
    mapping = {"module": "role-mapping", "options": {"mapping": {"staff": "bosses"}}}
    manager = manage(
        "password",
        mapping | {"when": {"user": ["user:john", "user:mary"]}},
        directories=people(mary=["/staff"], anne=["/staff"]),
        substitution=[{"who": "user:john", "may_become": "role:staff"}],
    )
    manager.substitute_user(session := manager.login(typed()), other)
    assert ("bosses" in manager.session(session.id).identity.roles) == (other == "mary")
