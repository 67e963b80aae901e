"""Logins that pause at a question."""

import collections
import dataclasses
import json
import sqlite3
import threading

import attrs
import pytest

import loginmod
from loginmod import BadCredentialsError, Callback, CodeCallback, Identity, LoginError
from loginmod.pausing.pauses import CLAIM_SECONDS
from tests.own_modules import Helper, noted, own
from tests.servers.sql import execute
from tests.support import cheap_hash, code, enrol, in_parallel, outcome, typed

WRONG = {"word": "wrong"}
RIGHT = {"word": "right"}


class Asks(Helper):
    def login(self):
        if self.challenge("Say it", word=Callback("Word", secret=True)) != RIGHT:
            raise BadCredentialsError
        return True


def entry(cls, flag="required"):
    return {"module": f"{__name__}:{cls.__name__}", "flag": flag}


ASKS = entry(Asks)


def question(function, *arguments, **more):
    with pytest.raises(loginmod.InputRequiredError) as caught:
        function(*arguments, **more)
    return caught.value


def pause(manager, credentials=None, **more):
    return question(manager.login, credentials or typed(), resumable=True, **more).ticket


def refusal(manager, ticket, answers=RIGHT):
    with pytest.raises(LoginError) as caught:
        manager.resume(ticket, answers)
    return caught.value


def records(manager):
    store, kind = manager.security.store, manager._realm.pauses.kind
    return [store.read(kind, key) for key in store.keys(kind)]


@pytest.fixture
def calls(tmp_path):
    """Two `Phases` modules, to stand before and after the asker, and what each has noted."""
    files = tmp_path / "before", tmp_path / "after"
    return [own("Phases", file=file) for file in files], lambda: [noted(file) for file in files]


def test_without_resumable_a_question_aborts(manage, calls):
    (before, _), called = calls
    manager = manage("password", before, ASKS)
    error = question(manager.login, typed())
    assert (error.title, dict(error.fields)) == ("Say it", {"word": Callback("Word", True)})
    assert (error.ticket, called()[0], records(manager)) == (None, ["login", "abort"], [])


def test_another_node_resumes_and_the_ticket_is_then_used_up(manage, store_options, tmp_path):
    modules = "password", own("MailedCode", file=tmp_path / "mail")
    first = manage(*modules, store=store_options)
    second = manage(*modules, store=store_options) if store_options else first
    ticket = pause(first, client=loginmod.Client("192.0.2.7"))
    (mailed,) = noted(tmp_path / "mail")
    assert not any(text in records(first)[0] for text in ("john", "secret", mailed, ticket))
    assert outcome(second.resume, ticket, {"code": "guess"}) == "WrongAnswerError"
    session = second.resume(ticket, {"code": f" {mailed} "})
    assert (first.session(session.id).identity.user_id, session.client.ip) == ("john", "192.0.2.7")
    assert outcome(first.resume, ticket, {"code": mailed}) == "SessionEndedError"
    assert (noted(tmp_path / "mail"), records(first)) == ([mailed], [])


def test_parallel_resumes_give_one_session(manage, store_options, calls):
    (before, _), called = calls
    manager = manage("password", before, ASKS, store=store_options)
    ticket = pause(manager)
    results = in_parallel(lambda _: manager.resume(ticket, RIGHT), range(6))
    assert (
        sorted(type(each).__name__ for each in results) == ["Session"] + ["SessionEndedError"] * 5
    )
    assert (len(manager.sessions()), called()[0]) == (1, ["login", "commit", "after_success"])


def test_an_abandoned_login_is_aborted_once(manage, store_options, calls, clock):
    (before, after), called = calls
    manager = manage("password", before, ASKS, after, store=store_options)
    ticket = pause(manager)
    clock(290)
    manager.end_expired()
    assert called() == [["login"], []]
    clock(11)
    assert outcome(manager.resume, ticket, RIGHT) == "SessionEndedError"
    in_parallel(lambda _: manager.end_expired(), range(4))
    assert (called(), records(manager)) == ([["login", "abort"], ["abort"]], [])


class NotesItsId(Helper):
    ids = []

    def login(self):
        self.ids.append((self.login_id, self.credentials is None))
        return True

    abort = login


def test_the_abort_has_the_same_login_id_and_nothing_else(manage, clock):
    manager = manage("password", entry(NotesItsId), ASKS)
    pause(manager)
    clock(301)
    manager.end_expired()
    (at_login, _), at_abort = NotesItsId.ids
    assert at_abort == (at_login, True)


def test_a_login_whose_process_dies_in_resume_is_aborted(manage, calls, clock):
    (before, _), called = calls
    manager = manage("password", before, ASKS)
    manager._realm.pauses.claim(pause(manager))
    clock(CLAIM_SECONDS + 1)
    manager.end_expired()
    assert called()[0] == ["login", "abort"]


@pytest.mark.parametrize("ticket", ["", "x", "\ud800", "é" * 43, "A" * 43, "A" * 10**6, None])
def test_a_ticket_that_never_was(manage, ticket):
    assert outcome(manage("password", ASKS).resume, ticket, RIGHT) == "SessionEndedError"


def test_a_ticket_is_no_good_in_another_domain_or_an_edited_stack(manage, load):
    store = {"url": "sqlite:///state.db"}
    ticket = pause(manage("password", ASKS, store=store))
    edited = manage("password", ASKS, "tests.support:Veto", store=store)
    other = load({"store": store, "domains": {"other": {"modules": ["trusted", ASKS]}}})
    for manager in (edited, loginmod.AuthenticationManager(other, "other")):
        assert outcome(manager.resume, ticket, RIGHT) == "SessionEndedError"


def test_a_changed_record_opens_nothing(manage):
    manager = manage("password", ASKS)
    ticket, pauses, store = pause(manager), manager._realm.pauses, manager.security.store
    record = store.get(pauses.kind, pauses.key(ticket))
    sealed = record.data["sealed"]
    data = record.data | {"sealed": sealed[:50] + sealed[50:90].swapcase() + sealed[90:]}
    store.put(pauses.kind, pauses.key(ticket), attrs.evolve(record, data=data))
    assert outcome(manager.resume, ticket, RIGHT) == "SessionEndedError"


class AsksTwice(Helper):
    def login(self):
        first = self.challenge("First", word=Callback("Word"))["word"]
        second = self.challenge(f"Second, in call {id(self)}", word=Callback("Word"))["word"]
        self.shared_state.identity = self.verified_identity().adding(roles=[f"{first}-{second}"])
        return True


class SkipsWhatItKnows(Helper):
    def __init__(self):
        self.words = {}

    def login(self):
        for title in ("First", "Second"):
            if title not in self.words:
                self.words[title] = self.challenge(title, word=Callback("Word"))["word"]
        role = "-".join(self.words.values())
        self.shared_state.identity = self.verified_identity().adding(roles=[role])
        return True


@pytest.mark.parametrize("asker", [AsksTwice, SkipsWhatItKnows])
def test_each_question_has_its_own_ticket_and_five_minutes(manage, clock, asker):
    manager = manage("password", entry(asker))
    first = pause(manager)
    clock(290)
    second = question(manager.resume, first, {"word": "a"})
    assert second.title.startswith("Second")
    assert outcome(manager.resume, first, {"word": "a"}) == "SessionEndedError"
    clock(290)
    assert "a-b" in manager.resume(second.ticket, {"word": "b"}).identity.roles


def test_a_revocation_counts_however_many_questions_follow(manage, clock):
    manager = manage("password", *[ASKS] * 5)
    ticket = pause(manager)
    manager.revoke_user("john")
    for _ in range(4):
        clock(290)
        ticket = question(manager.resume, ticket, RIGHT).ticket
    assert "revoked" in refusal(manager, ticket).reason


def test_a_wrong_answer_asks_again_and_runs_nobody_else(manage, calls, clock):
    (before, after), called = calls
    manager, events = manage("password", before, ASKS, after), []
    manager.add_listener(events.append)
    ticket = pause(manager)
    clock(200)
    error = refusal(manager, ticket, WRONG)
    assert isinstance(error, loginmod.InputRequiredError)
    assert isinstance(error, BadCredentialsError)
    assert (error.ticket, error.title, called()) == (ticket, "Say it", [["login"], []])
    names = [type(event).__name__ for event in events]
    assert names[2:] == ["AuthenticationFailure", "AfterAuthentication"]
    assert not hasattr(events[2].error, "ticket")
    clock(101)
    assert outcome(manager.resume, ticket, RIGHT) == "SessionEndedError"


class NeedsTheWord(Helper):
    def login(self):
        if not self.shared_state.get("said"):
            raise loginmod.AccessDeniedError
        return True


class AsksAndTells(Asks):
    def login(self):
        self.shared_state["said"] = super().login()
        return True


def test_a_wrong_answer_to_an_optional_module_is_asked_again_only_if_it_matters(manage, calls):
    (_, after), called = calls
    optional = entry(AsksAndTells, "optional")
    manager = manage("password", optional)
    assert manager.resume(pause(manager), WRONG).identity.user_id == "john"
    manager = manage("password", optional, after, entry(NeedsTheWord))
    ticket = pause(manager)
    assert outcome(manager.resume, ticket, WRONG) == "WrongAnswerError"
    assert manager.resume(ticket, RIGHT).identity.user_id == "john"
    assert called()[1] == ["login", "abort", "login", "commit", "after_success"]


def test_a_verdict_on_an_answer_ends_the_login(manage, calls):
    (before, _), called = calls
    manager = manage("password", before, own("Terms"))
    ticket, answers = pause(manager), {"team": "red", "nickname": ""}
    assert outcome(manager.resume, ticket, answers) == "AccessDeniedError"
    assert outcome(manager.resume, ticket, answers | {"agree": "yes"}) == "SessionEndedError"
    assert called()[0] == ["login", "abort"]


@pytest.mark.parametrize(
    ("answers", "reason"),
    [
        ({"team": "purple"}, "'team' is not one of the choices"),
        ({"nickname": None}, "'nickname' is missing"),
        ({"nickname": 7}, "'nickname' is not text"),
        ({"nickname": "x" * 20_000}, "'nickname' is longer than"),
    ],
)
def test_an_answer_that_does_not_fit_is_asked_again(manage, answers, reason):
    manager, fitting = manage("password", own("Terms")), {"team": "red", "nickname": "Jo"}
    ticket = pause(manager)
    assert reason in refusal(manager, ticket, fitting | answers).reason
    assert manager.resume(ticket, fitting | {"agree": "on"}).identity.attribute("agree") == "yes"


@pytest.mark.parametrize("first", ["required", "optional"])
@pytest.mark.parametrize("asker", [ASKS, own("FixedCode")])
def test_a_login_that_is_lost_asks_nothing(manage, first, asker):
    manager, asked = manage({"module": "password", "flag": first}, asker), []
    wrong = typed(password="wrong")
    assert outcome(manager.login, wrong, resumable=True) == "BadCredentialsError"
    assert outcome(manager.login, wrong, callback_handler=asked.append) == "BadCredentialsError"
    assert (asked, records(manager)) == ([], [])


class Swallows(Helper):
    def login(self):
        try:
            return self.challenge("Say it", word=Callback("Word")) == RIGHT
        except Exception:
            return True


def test_catching_the_error_does_not_skip_the_question(manage):
    manager = manage("password", entry(Swallows))
    assert outcome(manager.login, typed()) == "InputRequiredError"
    assert manager.resume(pause(manager), RIGHT).identity.user_id == "john"


def test_ask_and_code_required_error_work_beside_totp(manage, tmp_path):
    totp = {"module": "totp", "options": {"url": "sqlite:///totp.db"}}
    manager = manage("password", totp, own("FixedCode", file=tmp_path / "calls"))
    secret = enrol(manager.security)
    second = question(manager.resume, pause(manager), {"code": code(secret)})
    assert type(second) is loginmod.CodeRequiredError
    assert outcome(manager.resume, second.ticket, {"code": "1"}) == "WrongAnswerError"
    assert manager.resume(second.ticket, {"code": "424242"}).identity.user_id == "john"


# Lockout


class Loops(Helper):
    def login(self):
        while self.challenge("Say it", word=Callback("Word")) != RIGHT:
            pass
        return True


class IgnoresWrongWords(Helper):
    def login(self):
        return self.challenge("Say it", word=Callback("Word", secret=True)) == RIGHT


def guess(manager, address, answers=WRONG):
    """Pass the easy question of a new login, and give one answer to the next."""
    ticket = pause(manager, loginmod.TrustedCredentials("john"), client=loginmod.Client(address))
    easy = {"team": "red", "nickname": "", "agree": "yes"}
    return outcome(manager.resume, question(manager.resume, ticket, easy).ticket, answers)


@pytest.mark.parametrize("asker", [Asks, Loops, IgnoresWrongWords])
def test_wrong_answers_lock_the_user_from_all_addresses(manage, asker):
    manager = manage("trusted", own("Terms"), entry(asker))
    assert "AccountLockedError" not in [guess(manager, f"192.0.2.{n}") for n in range(5)]
    assert guess(manager, "198.51.100.1", RIGHT) == "AccountLockedError"
    assert manager.unlock("john") == 1
    assert guess(manager, "198.51.100.1", RIGHT) == "ok"


def test_after_ten_in_a_row_one_answer_is_tried_every_five_minutes(manage, clock):
    manager, tried = manage("trusted", own("Terms"), ASKS), 0
    for _ in range(60):
        tried += guess(manager, "192.0.2.1") == "WrongAnswerError"
        clock(61)
    assert tried == 10 + 50 * 61 // 305
    clock(300)
    assert guess(manager, "192.0.2.1", RIGHT) == "ok"
    assert [guess(manager, "192.0.2.1") for _ in range(2)] == ["WrongAnswerError"] * 2


def test_parallel_answers_cannot_outrun_the_limit(manage):
    manager = manage("trusted", ASKS)
    tickets = [pause(manager, loginmod.TrustedCredentials("john")) for _ in range(12)]
    results = in_parallel(lambda ticket: manager.resume(ticket, WRONG), tickets)
    assert sum(isinstance(each, loginmod.WrongAnswerError) for each in results) == 5


def test_the_question_outlasts_a_lock(manage, clock):
    manager = manage("password", ASKS)
    ticket = pause(manager)
    for _ in range(5):
        refusal(manager, ticket, WRONG)
    assert refusal(manager, ticket).retry_after == 60
    clock(61)
    assert manager.resume(ticket, RIGHT).identity.user_id == "john"


class VerifiesByWord(loginmod.LoginModule):
    login = Asks.login


def test_a_pause_does_not_hide_a_wrong_password(manage):
    verifiers = {"module": "password", "flag": "sufficient"}, entry(VerifiesByWord)
    manager = manage(*verifiers)
    results = [outcome(manager.login, typed(password="no"), resumable=True) for _ in range(6)]
    assert results == ["InputRequiredError"] * 5 + ["AccountLockedError"]


def test_a_pause_before_any_password_was_tried_is_no_guess(manage):
    manager = manage(ASKS, "password")
    tickets = [pause(manager) for _ in range(8)]
    assert manager.resume(tickets[-1], RIGHT).identity.user_id == "john"


class Endless(Helper):
    def login(self):
        for number in range(1000):
            self.challenge(f"Question {number}", word=Callback("Word"))
        return True


def test_questions_are_limited(manage):
    manager = manage("password", entry(Endless))
    ticket = pause(manager)
    for _ in range(19):
        ticket = question(manager.resume, ticket, RIGHT).ticket
    assert "limit of 20 questions" in refusal(manager, ticket).reason


# What is carried over

SEEN = []


@dataclasses.dataclass
class Profile:
    tags: set


class Keeps(Helper):
    def __init__(self):
        self.lock, self.seen, self.gone = threading.Lock(), SEEN, 1

    def login(self):
        self.profile = self.shared_state["profile"] = Profile({"a"})
        self.store, self.unused = self.options.store, threading.Lock()
        self.subject.principals.add(loginmod.Principal("early"))
        del self.gone
        return True

    def commit(self):
        with self.lock:
            same = self.profile is self.shared_state["profile"], self.store is self.options.store
            self.seen.append((self.profile, same, self.subject.principals, hasattr(self, "gone")))
        return True

    @attrs.frozen
    class Options:
        store: loginmod.Store


def test_attributes_the_shared_state_and_the_subject_carry_over(manage):
    manager = manage("password", entry(Keeps), ASKS)
    manager.resume(pause(manager), RIGHT)
    assert [(Profile({"a"}), (True, True), {loginmod.Principal("early")}, False)] == SEEN


class Connects(Helper):
    def __init__(self):
        self.link = None

    def login(self):
        self.link = sqlite3.connect(":memory:")
        self.link.close()
        return True

    def commit(self):
        if self.link:
            self.link.execute("SELECT 1")
        return True


def test_using_a_value_that_was_lost_fails_that_call(manage):
    manager = manage("password", entry(Connects), ASKS, ASKS)
    error = refusal(manager, question(manager.resume, pause(manager), RIGHT).ticket)
    assert "Connects.link did not survive the pause" in error.reason


class Badge(loginmod.Credentials):
    def __init__(self, username):
        self.username, self.reader = username, threading.Lock()


class ReadsBadges(loginmod.LoginModule):
    accepts = (Badge,)

    def login(self):
        self.challenge("Your PIN", code=CodeCallback())
        self.shared_state.publish(Identity(self.credentials.username))
        return True


def test_a_users_own_credentials_carry_over(manage):
    manager = manage(entry(ReadsBadges))
    session = manager.resume(pause(manager, Badge("mary")), {"code": "1"})
    assert (session.identity.user_id, session.via) == ("mary", "Badge")


def test_a_remember_me_token_is_rotated_after_the_question(manage):
    manager = manage("password", "remember-me", ASKS)
    token = manager.resume(pause(manager, remember=True), RIGHT).remember_token
    session = manager.resume(pause(manager, loginmod.RememberMeCredentials(token)), RIGHT)
    assert (session.via, session.remember_token not in (None, token)) == ("remember-me", True)


def test_a_weak_hash_is_upgraded_only_when_the_login_succeeds(manage, tmp_path):
    url = f"sqlite:///{tmp_path}/users.db"
    manager = manage("password", ASKS, directories={"local": {"type": "sql", "url": url}})
    manager.security.users().add("john", None)
    execute(url, f"UPDATE loginmod_users SET password_hash = '{cheap_hash('secret')}'")
    ticket, query = pause(manager), "SELECT substr(password_hash, 1, 5) FROM loginmod_users"
    refusal(manager, ticket, WRONG)
    assert execute(url, query) == [("{SHA}",)]
    manager.resume(ticket, RIGHT)
    assert execute(url, query) == [("$argo",)]


class NoLookUps(loginmod.Directory):
    def check_password(self, username, password):
        return Identity(username)


def test_a_directory_that_cannot_look_users_up_still_works(manage):
    manager = manage("password", ASKS, directories={"d": {"type": f"{__name__}:NoLookUps"}})
    assert manager.resume(pause(manager), RIGHT).identity.user_id == "john"


def test_an_outage_at_the_second_look_refuses(manage):
    memory = {"type": "loginmod.testing:MemoryDirectory", "users": {"john": {"password": "secret"}}}
    manager = manage("password", ASKS, directories={"memory": memory})
    ticket = pause(manager)
    manager.security.directory("memory").down = True
    assert outcome(manager.resume, ticket, RIGHT) == "DirectoryUnavailableError"


class Quotes(Helper):
    def login(self):
        return int(self.challenge("Say it", word=Callback("Word", secret=True))["word"]) == 1


def test_no_answer_or_ticket_reaches_a_log_a_trace_or_an_error(manage, caplog):
    caplog.set_level("DEBUG", "loginmod")
    manager, events, trace = manage("password", entry(Quotes)), [], []
    manager.add_listener(events.append)
    asked = question(manager.login, typed(), resumable=True, trace=trace)
    with pytest.raises(LoginError) as caught:
        manager.resume(asked.ticket, {"word": "hunter2"}, trace=trace)
    shown = json.dumps([caplog.text, repr(events), repr(trace), repr(asked), caught.value.reason])
    assert "ValueError" in shown
    assert "hunter2" not in shown
    assert asked.ticket not in shown


class SwallowsTheLock(Helper):
    def login(self):
        try:
            answers = self.challenge("Say it", word=Callback("Word"))
        except LoginError:
            return False
        if answers != RIGHT:
            raise BadCredentialsError
        return True


class RaisesWrongAnswer(Helper):
    def login(self):
        if self.challenge("Say it", word=Callback("Word")) != RIGHT:
            raise loginmod.WrongAnswerError
        return True


class OffersAnotherWay(Helper):
    def login(self):
        if self.challenge("Say it", word=Callback("Word", secret=True)) != RIGHT:
            self.challenge("Your backup code", backup=CodeCallback())
        return True


@pytest.mark.parametrize("asker", [SwallowsTheLock, RaisesWrongAnswer, OffersAnotherWay])
def test_no_style_of_module_gets_round_the_lock(manage, asker):
    manager = manage("trusted", own("Terms"), entry(asker))
    results = [guess(manager, "192.0.2.1") for _ in range(7)]
    assert "ok" not in results
    assert results[5:] == ["AccountLockedError"] * 2


def test_declining_is_no_guess(manage):
    manager = manage("password", own("Terms"))
    declined = {"team": "red", "nickname": ""}
    results = {outcome(manager.resume, pause(manager), declined) for _ in range(7)}
    assert results == {"AccessDeniedError"}


class Risk:
    def __init__(self, with_lock):
        self.flags = []
        self.lock = threading.Lock() if with_lock else None


class FlagsInLogin(Helper):
    def __init__(self):
        self.kept = {
            "plain object": Risk(False),
            "object with a lock": Risk(True),
            "defaultdict": collections.defaultdict(list),
            "defaultdict with a function": collections.defaultdict(list),
        }[self.options["kind"]]

    @property
    def flags(self):
        return self.kept.flags if isinstance(self.kept, Risk) else self.kept["flags"]

    def login(self):
        self.flags.append("stolen")
        return True

    def commit(self):
        if self.flags:
            raise loginmod.AccessDeniedError
        return True


@pytest.mark.parametrize(
    "kind", ["plain object", "object with a lock", "defaultdict", "defaultdict with a function"]
)
def test_init_does_not_wipe_out_what_login_found(manage, kind):
    manager = manage("password", entry(FlagsInLogin) | {"options": {"kind": kind}}, ASKS)
    assert outcome(manager.resume, pause(manager), RIGHT) == "AccessDeniedError"


class ChangesItsPrompt(Helper):
    entries = 0

    def login(self):
        self.entries += 1
        self.challenge("Say it", word=Callback("Your pet" if self.entries > 1 else "Your school"))
        return True


def test_an_answer_never_goes_to_another_prompt(manage):
    manager = manage("password", entry(ChangesItsPrompt))
    assert question(manager.resume, pause(manager), RIGHT).fields["word"].prompt == "Your pet"


def test_no_mail_is_sent_that_nobody_could_answer(manage, tmp_path):
    mailed = own("MailedCode", file=tmp_path / "mail")
    manager = manage("password", own("RefusesPassword", password="secret"), mailed)
    assert outcome(manager.login, typed(), resumable=True) == "AccessDeniedError"
    assert outcome(manage("password", mailed).login, typed()) == "InputRequiredError"
    assert noted(tmp_path / "mail") == []
