"""Groups, one rule at a time. `test_group_model.py` tries them together."""

import pytest

import loginmod
import loginmod.testing
from tests.groups import Factor, OtherFactor, calls, calls_to, entry, player, verifier
from tests.passwords import AGEING, CHANGING, question, raised, twice
from tests.servers.sql import execute
from tests.support import cheap_hash, code, enrol, outcome, people, typed

MEMORY = "loginmod.testing:MemoryDirectory"
STORE = {"url": "sqlite:///state.db"}
NEVER = {"user": "Nobody"}
TOTP = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}


@pytest.fixture(autouse=True)
def _no_calls():
    calls.clear()


def right(field):
    return "right"


def password(directory):
    return {"module": "password", "options": {"directory": directory}}


EITHER = {"one_of": [password("local"), password("company")]}
TWO = {
    "local": {
        "type": MEMORY,
        "users": {"sam": {"password": "local"}, "gone": {"password": "local", "enabled": False}},
    },
    "company": {
        "type": MEMORY,
        "users": {name: {"password": "company"} for name in ("sam", "gone", "john")},
    },
}


@pytest.mark.parametrize(
    ("name", "given", "result"),
    [
        ("sam", "local", "local"),
        ("john", "company", "company"),
        ("sam", "company", "BadCredentialsError"),
        ("gone", "company", "BadCredentialsError"),
        ("gone", "local", "AccountDisabledError"),
        ("nobody", "company", "BadCredentialsError"),
    ],
)
def test_the_first_directory_that_has_the_user_decides(manage, name, given, result):
    manager = manage(EITHER, directories=TWO)
    if result in TWO:
        assert manager.login(typed(name, given)).identity.directory == result
    else:
        assert outcome(manager.login, typed(name, given)) == result


class ByMail(loginmod.testing.MemoryDirectory):
    def check_password(self, username, password):
        return super().check_password(username.partition("@")[0], password)


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize(("name", "result"), [("john", "ok"), ("sam", "BadCredentialsError")])
def test_another_name_does_not_get_a_namesake_past_the_first_directory(
    manage, name, result, pauses
):
    directories = TWO | {"company": TWO["company"] | {"type": f"{__name__}:ByMail"}}
    company = {"stack": [password("company"), player("terms", asks=True)]}
    manager = manage({"one_of": [password("local"), company]}, directories=directories)
    given = f"{name}@example.org", "company"
    if pauses:
        assert (
            outcome(manager.resume, question(manager, *given).ticket, {"word": "right"}) == result
        )
    else:
        assert outcome(manager.login, typed(*given), callback_handler=right) == result


def test_an_unknown_user_and_a_wrong_password_look_alike(manage):
    manager = manage(EITHER, directories=TWO)
    errors = [raised(loginmod.LoginError, manager.login, typed(n, "x")) for n in ("sam", "nobody")]
    assert len({(type(each), str(each), each.public_message) for each in errors}) == 1


def test_an_outage_does_not_hand_a_local_name_to_its_namesake(manage):
    manager = manage(EITHER, directories=TWO)
    manager.security.directory("local").down = True
    assert outcome(manager.login, typed("sam", "company")) == "DirectoryUnavailableError"


def test_trusted_names_go_to_the_first_directory_that_has_them(manage):
    members = [{"module": "trusted", "options": {"directory": name}} for name in TWO]
    manager = manage({"one_of": members}, directories=TWO)
    assert manager.login(loginmod.TrustedCredentials("john")).identity.directory == "company"
    assert outcome(manager.login, loginmod.TrustedCredentials("gone")) == "AccountDisabledError"


def test_a_member_that_is_a_stack_keeps_its_users_and_its_roles(manage):
    local = {"stack": [password("local"), entry(Factor, "pin"), player("admin")]}
    manager = manage({"one_of": [local, password("company")]}, directories=TWO)
    assert manager.login(typed("john", "company")).identity.roles == set()
    session = manager.login(typed("sam", "local"), callback_handler=right)
    assert session.identity.roles == {"pin", "admin"}
    manager.security.directory("company").add("sam", "local")
    assert outcome(manager.login, typed("sam", "local"), callback_handler=str) != "ok"


def test_the_helpers_of_a_way_that_other_credentials_take_do_not_run(manage):
    members = [{"stack": ["password", player("terms", asks=True)]}, "trusted"]
    assert manage({"one_of": members}).login(loginmod.TrustedCredentials("john"))
    assert calls == []


@pytest.mark.parametrize("pauses", [False, True])
def test_a_group_that_fails_leaves_nothing_for_the_next_entry(manage, pauses):
    failing = [player("a"), player("b", asks=True), player("c", flag="requisite", does="fail")]
    modules = [verifier("first"), {"stack": [*failing, player("d")], "flag": "optional"}]
    first, second = (manage(*modules, f"{__name__}:Looks", store=STORE) for _ in "12")
    if pauses:
        session = second.resume(question(first).ticket, {"word": "right"})
    else:
        session = first.login(typed(), callback_handler=right)
    assert Looks.saw == ({"first"}, {"first"}, ["first"])
    first.logout(session)
    assert [calls_to(name) for name in "abcd"] == [*[["login", "abort"]] * 3, ["abort"]]


class Looks(loginmod.LoginModule):
    proves_identity = False
    saw = None

    def login(self):
        Looks.saw = (
            self.verified_identity().roles,
            self.subject.principals,
            self.shared_state["seen"],
        )
        return True


def test_a_user_whom_a_failed_group_verified_is_withdrawn(manage):
    group = {"stack": ["password", player("gate", "fail")], "flag": "optional"}
    assert outcome(manage(group, "identity-registering").login, typed(password="x")) != "ok"
    assert outcome(manage(group, player("helper")).login, typed()) == "BadCredentialsError"


def test_a_group_whose_commit_fails_is_aborted_whole(stack):
    inner = {"stack": [player("a"), player("b", vetoes=True)]}
    security = stack(verifier("first"), {"stack": [player("c"), inner], "flag": "optional"})
    subject = loginmod.LoginContext(security, "main", typed()).login()
    assert subject.identity.roles == subject.principals == {"first"}
    assert [calls_to(name) for name in "abc"] == [["login", "commit", "abort"]] * 3


def test_a_wrong_answer_in_a_sufficient_group_is_asked_again(manage):
    group = {"stack": [verifier("a"), entry(Factor, "pin")], "flag": "sufficient"}
    manager = manage(group, verifier("b", "fail"))
    asked = question(manager)
    assert outcome(manager.resume, asked.ticket, {"word": "wrong"}) == "WrongAnswerError"
    assert manager.resume(asked.ticket, {"word": "right"}).identity.roles == {"a", "pin"}
    assert "abort" not in calls_to("a")


def test_an_abandoned_login_aborts_each_member_once(manage, clock):
    either = {"one_of": [verifier("a", "ignore"), verifier("b"), verifier("c")]}
    manager = manage(either, player("terms", asks=True))
    question(manager)
    clock(301)
    manager.end_expired()
    assert [calls_to(name) for name in "abc"] == [["login", "abort"], ["login", "abort"], []]


def test_a_login_does_not_resume_in_a_regrouped_stack(manage):
    members = ["password", player("terms", asks=True)]
    ticket = question(manage({"stack": members}, store=STORE)).ticket
    other = manage({"stack": members[:1]}, members[1], store=STORE)
    assert outcome(other.resume, ticket, {"word": "right"}) == "SessionEndedError"


def test_the_trace_numbers_members_and_shows_each_vote(manage):
    trace = []
    manage(EITHER, directories=TWO).authenticate(typed("john", "company"), trace=trace)
    rows = [(c.number, c.module, c.flag, c.result) for c in trace if c.phase == "login"]
    assert rows == [
        ("1.1", "password", "one_of", "failed"),
        ("1.2", "password", "one_of", "passed"),
        ("1", "one_of", "required", "passed"),
    ]


def test_acting_as_a_user_gives_the_roles_of_their_own_way_in(manage):
    def adding(group):
        return {"module": "add-groups", "options": {"groups": [group]}}

    ways = [{"stack": [password(name), adding(name)]} for name in TWO]
    gated = {"stack": [player("gate", "fail"), adding("gated")], "flag": "optional"}
    rules = [{"who": ["role:local"], "may_become": ["Everyone"], "directory": "company"}]
    manager = manage({"one_of": ways}, gated, directories=TWO, substitution=rules)
    session = manager.login(typed("sam", "local"))
    manager.substitute_user(session, "john")
    assert manager.session(session.id).identity.roles == {"company"}


def test_roles_that_only_some_logins_get_are_not_lent_and_still_protect(manage):
    admins = {"module": "add-groups", "options": {"groups": ["admins"]}}
    modules = [{"one_of": [{"stack": ["trusted", admins]}, "password"]}]
    rule = {"who": ["Everyone"], "may_become": ["Everyone"]}
    manager = manage(*modules, directories=people(mary=[]), substitution=[rule])
    manager.substitute_user(session := manager.login(typed()), "mary")
    assert manager.session(session.id).identity.roles == set()
    rule["never"] = ["role:admins"]
    manager = manage(*modules, directories=people(mary=[]), substitution=[rule])
    assert outcome(manager.substitute_user, manager.login(typed()), "mary") == "AccessDeniedError"


def test_a_wrong_password_under_a_name_that_only_the_password_query_knows_is_a_guess(
    manage, tmp_path
):
    url = f"sqlite:///{tmp_path}/own.db"
    execute(
        url,
        "CREATE TABLE u (login, mail, hash)",
        f"INSERT INTO u VALUES ('bob', 'sam', '{cheap_hash('x')}')",
    )
    own = {
        "type": "sql",
        "url": url,
        "password_query": "SELECT login, hash FROM u WHERE :username IN (login, mail)",
        "user_query": "SELECT login AS user_id FROM u WHERE login = :username",
    }
    manager = manage(EITHER, directories=TWO | {"local": own})
    assert manager.login(typed("sam", "x")).identity.user_id == "bob"
    assert outcome(manager.login, typed("sam", "company")) == "BadCredentialsError"


def test_a_right_password_for_the_second_directory_is_no_guess(manage):
    manager = manage(EITHER, entry(Factor, "pin", held=False), directories=TWO)
    results = {outcome(manager.login, typed("john", "company")) for _ in range(7)}
    assert results == {"AccessDeniedError"}


def test_a_step_up_leaves_the_factor_of_a_skipped_branch_alone(manage):
    branch = {"stack": [verifier("other"), entry(Factor, "its own")], "when": {"outside": "::/0"}}
    manager, client = (
        manage(branch, "password", entry(Factor, "pin", when=NEVER)),
        loginmod.Client("::1"),
    )
    session = manager.login(typed(), client)
    assert manager.step_up(session, typed(), client, second_factor=True, callback_handler=right)


# Second factors.


def factors(*members, **more):
    return {"one_of": list(members), **more}


A, B = entry(Factor, "a"), entry(OtherFactor, "b")
NAME_A, NAME_B = A["module"], B["module"]


def lacking(member, **options):
    return member | {"options": member["options"] | {"held": False, **options}}


def test_the_user_is_asked_for_the_first_factor_that_they_have(manage):
    asked = question(manage("password", factors(lacking(A), B)))
    assert (asked.title, asked.alternatives) == ("b", ())


def test_the_user_switches_on_another_node_and_back(manage):
    first, second = (manage("password", factors(A, B), store=STORE) for _ in "12")
    asked = question(first)
    assert (asked.title, asked.alternatives) == ("a", (NAME_B,))
    wrong = raised(loginmod.WrongAnswerError, first.resume, asked.ticket, {"word": "no"})
    assert wrong.alternatives == (NAME_B,)
    other = raised(loginmod.InputRequiredError, second.resume, asked.ticket, {}, choose=NAME_B)
    assert (other.title, other.alternatives) == ("b", (NAME_A,))
    assert outcome(first.resume, asked.ticket, {"word": "right"}) == "SessionEndedError"
    back = raised(loginmod.InputRequiredError, first.resume, other.ticket, {}, choose=NAME_A)
    session = second.resume(back.ticket, {"word": "right"})
    assert (session.proved_by, session.second_factor) == (("password", NAME_A), True)
    first.logout(session)
    assert calls_to("a") == ["login", "commit", "after_success", "logout"]
    assert calls_to("b") == ["login", "abort"]


@pytest.mark.parametrize("choice", [NAME_A, NAME_B, "password", "", 3])
def test_only_an_alternative_can_be_chosen(manage, choice):
    manager = manage("password", factors(A, lacking(B, allow_unenrolled=True)))
    ticket = question(manager).ticket
    assert outcome(manager.resume, ticket, {}, choose=choice) == "WrongAnswerError"
    assert manager.resume(ticket, {"word": "right"}).second_factor


def test_switching_neither_clears_wrong_answers_nor_goes_on_for_ever(manage):
    manager = manage("password", factors(A, B))
    asked, results = question(manager), []
    for number in range(40):
        if asked.title == "a":
            client = loginmod.Client(f"192.0.2.{number}")
            results.append(outcome(manager.resume, asked.ticket, {"word": "no"}, client))
        asked = raised(
            loginmod.LoginError, manager.resume, asked.ticket, {}, choose=asked.alternatives[0]
        )
        if not isinstance(asked, loginmod.InputRequiredError):
            break
    assert results == ["WrongAnswerError"] * 5 + ["AccountLockedError"] * 5
    assert "limit of 20 questions" in asked.reason


def test_a_user_with_no_factor_is_refused_unless_a_member_allows_that(manage):
    assert outcome(manage("password", factors(lacking(A), lacking(B))).login, typed()) == (
        "AccessDeniedError"
    )
    allowing = lacking(B, allow_unenrolled=True)
    assert not manage("password", factors(lacking(A), allowing)).login(typed()).second_factor
    assert outcome(manage("password", factors(allowing, A)).login, typed()) == "InputRequiredError"


def test_a_user_with_no_factor_enrols_and_one_with_a_factor_cannot(manage):
    app = {"module": "totp", "options": {"url": "sqlite:///totp.db", "enroll": True}}
    assert "Set up" in question(manage("password", factors(lacking(A), app))).title
    asked = question(manage("password", factors(app, A)))
    assert (asked.title, asked.alternatives) == ("a", ())


def test_a_factor_that_its_own_condition_skips_does_not_leave_the_user_unenrolled(manage):
    manager = manage("password", factors(A | {"when": NEVER}, lacking(B, allow_unenrolled=True)))
    assert question(manager).title == "a"
    manager = manage("password", factors(A | {"when": NEVER}, lacking(B)))
    assert outcome(manager.login, typed(), resumable=True) == "AccessDeniedError"


class Plain(loginmod.LoginModule):
    """A factor as released programs wrote them."""

    proves_identity = False
    provides = ("second-factor",)

    @classmethod
    def is_enrolled(cls, options, user):
        return {"yes": True, "none": None}[options["held"]]

    def login(self):
        return False


@pytest.mark.parametrize("held", ["yes", "none", "crash"])
def test_false_or_a_broken_is_enrolled_fails_the_group(manage, held):
    plain = {"module": f"{__name__}:Plain", "options": {"held": held}}
    manager = manage("password", factors(plain, lacking(A, allow_unenrolled=True), B))
    assert outcome(manager.login, typed(), callback_handler=right) != "ok"


def test_no_member_is_exempt_unless_all_are(manage):
    exempt = entry(Factor, "a", exempt=["trusted"])
    given = loginmod.TrustedCredentials("john")
    assert outcome(manage("trusted", factors(exempt, lacking(B))).login, given) != "ok"
    both = factors(exempt, entry(OtherFactor, "b", exempt=["trusted"]))
    assert not manage("trusted", both).login(given).second_factor


def test_a_factor_that_has_passed_satisfies_a_group_that_has_it(manage):
    for modules, asked in [((B, factors(A, B)), ["b"]), ((B, factors(A)), ["b", "a"])]:
        titles = []

        def answer(field, titles=titles):
            titles.append(field.prompt)
            return "right"

        assert manage("password", *modules).login(typed(), callback_handler=answer).second_factor
        assert titles == asked


def test_an_app_that_has_passed_under_other_options_is_not_asked_again(manage):
    other = {"module": "totp", "options": {"url": "sqlite:///totp.db", "drift": 60}}
    manager = manage("password", TOTP, factors(A, other))
    assert manager.login(typed(code=code(enrol(manager.security)))).second_factor


@pytest.mark.parametrize("resumable", [False, True])
def test_a_sent_code_goes_to_the_factor_that_takes_codes(manage, resumable):
    manager = manage("password", factors(A, TOTP))
    secret = enrol(manager.security)
    assert outcome(manager.login, typed(code="000000"), resumable=resumable) == (
        "BadCredentialsError"
    )
    session = manager.login(typed(code=code(secret)), resumable=resumable)
    assert session.proved_by == ("password", "totp")


def test_a_login_that_cannot_pause_moves_on_from_a_question_with_no_answer(manage):
    manager = manage("password", factors(A, B, TOTP))
    enrol(manager.security)
    session = manager.login(
        typed(), callback_handler=lambda f: "right" if f.prompt == "b" else None
    )
    assert session.proved_by == ("password", NAME_B)
    error = raised(loginmod.CodeRequiredError, manager.login, typed())
    assert error.alternatives == (NAME_A, NAME_B)


def test_a_step_up_and_a_new_password_reach_a_factor_under_a_condition(manage):
    group = {"stack": [factors(lacking(A), B)], "when": NEVER}
    manager = manage("password", group)
    session = manager.login(typed())
    assert manager.step_up(session, typed(), second_factor=True, callback_handler=right)
    manager = manage(CHANGING, group, directories=AGEING)
    asked = question(manager)
    assert asked.title == "b"
    asked = raised(loginmod.InputRequiredError, manager.resume, asked.ticket, {"word": "right"})
    assert manager.resume(asked.ticket, twice()).second_factor


def test_a_factor_that_is_enrolled_while_an_allowed_user_waits_ends_the_login(manage):
    group = factors(lacking(A, allow_unenrolled=True), TOTP)
    manager = manage("password", group, player("terms", asks=True))
    ticket = question(manager).ticket
    enrol(manager.security)
    assert outcome(manager.resume, ticket, {"word": "right"}) == "AccessDeniedError"


class Declined(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        self.challenge("Terms", agree=loginmod.ConfirmationCallback("I agree"))
        raise loginmod.AccessDeniedError


def test_declining_in_a_group_that_verified_the_user_is_no_guess(manage):
    manager = manage({"stack": ["password", f"{__name__}:Declined"]})
    results = {outcome(manager.resume, question(manager).ticket, {}) for _ in range(7)}
    assert results == {"AccessDeniedError"}
