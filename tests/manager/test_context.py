import copy

import attrs
import pytest

import loginmod
from loginmod import BadCredentialsError, Identity, LoginContext, LoginError, Subject
from tests.support import Stack, Veto, context, groups, login, module, raises, verifies


def marks(name, then=lambda self: True):
    def method(self):
        self.subject.principals.add(name)
        self.subject.public_credentials.add(name)
        self.subject.private_credentials.discard("key")
        return then(self)

    return method


def used_subject():
    return Subject(principals={"old"}, private_credentials={"key"})


def phases(attempt):
    return " ".join(f"{call.phase}{call.position}" for call in attempt.trace)


class TestAllOrNothing:
    def test_a_failed_login_leaves_the_subject_as_it_was(self):
        subject = used_subject()
        held = subject.principals
        stack = Stack(
            module(marks("a")), verifies("john", commit=marks("b"), abort=marks("c")), Veto
        )
        with pytest.raises(loginmod.AccessDeniedError):
            context(stack, subject=subject).login()
        assert subject == used_subject()
        assert subject.principals is held

    def test_a_commit_that_raises_leaves_no_mark_when_the_login_succeeds(self):
        broken = verifies("john", "/admins", commit=marks("bad", raises(LoginError())))
        stack = Stack(verifies("john", "/staff"), ("optional", broken))
        subject = context(stack, subject=used_subject()).login()
        assert (subject.principals, subject.private_credentials) == ({"old"}, {"key"})
        assert (groups(subject.identity), subject.identity.roles) == (["member:/staff"], {"staff"})

    def test_a_careless_commit_after_a_failed_login_grants_nothing(self):
        careless = module(raises(BadCredentialsError()), commit=marks("admin"))
        attempt = context(Stack(("sufficient", careless), module(commit=marks("user"))))
        assert attempt.login().principals == {"user"}

    @pytest.mark.parametrize("phase", ["login", "commit"])
    @pytest.mark.parametrize("interrupt", [KeyboardInterrupt, SystemExit])
    def test_an_interrupt_aborts_and_goes_on_up(self, phase, interrupt):
        subject = used_subject()
        stack = Stack(module(marks("a")), ("optional", module(**{phase: raises(interrupt())})))
        attempt = context(stack, subject=subject)
        with pytest.raises(interrupt):
            attempt.login()
        assert phases(attempt).endswith(f"{phase}1 abort0 abort1")
        assert subject == used_subject()

    @pytest.mark.parametrize(
        "error", [LoginError("late"), OSError("late"), KeyboardInterrupt("late")]
    )
    def test_an_abort_that_raises_is_logged_and_changes_nothing_else(self, error, caplog):
        attempt = context(Stack(module(abort=raises(error)), module(raises(LoginError("first")))))
        with pytest.raises(LoginError, match="first"):
            attempt.login()
        assert phases(attempt) == "login0 login1 abort0 abort1"
        assert "could not abort" in caplog.text

    @pytest.mark.parametrize("end", [raises(LoginError()), lambda self: False])
    def test_only_a_module_that_passes_verifies_a_user(self, end):
        def login_then_not(self):
            self.shared_state.identity = Identity("root")
            return end(self)

        assert login(Stack(("optional", module(login_then_not)), module())) is None


class TestHelpers:
    helper = module(proves_identity=False)

    @pytest.mark.parametrize("flag", ["required", "requisite", "sufficient", "optional"])
    def test_a_helper_cannot_carry_a_login(self, flag):
        with pytest.raises(LoginError, match="only helpers"):
            login(Stack((flag, self.helper)))
        with pytest.raises(BadCredentialsError):
            login(Stack((flag, self.helper), ("optional", module(raises(BadCredentialsError())))))

    def test_a_sufficient_helper_skips_nothing(self):
        attempt = context(Stack(module(), ("sufficient", self.helper), module()))
        attempt.login()
        assert phases(attempt) == "login0 login1 login2 commit0 commit1 commit2"

    def test_a_helper_cannot_carry_the_commit(self):
        with pytest.raises(LoginError):
            login(Stack(("optional", module(commit=raises(LoginError()))), self.helper))

    def test_a_helper_cannot_verify_a_user_for_a_later_module_to_adopt(self):
        with pytest.raises(LoginError, match="proves identity"):
            login(Stack(verifies("root", proves_identity=False), module()))


class TestOneUser:
    @pytest.mark.parametrize("flag", ["required", "sufficient", "optional"])
    def test_two_users_fail_the_login_under_any_flag(self, flag):
        with pytest.raises(LoginError, match="different users"):
            login(Stack(verifies("john"), (flag, verifies("mary"))))

    def test_the_user_cannot_be_cleared_to_make_room(self):
        def clear(self):
            self.shared_state.identity = None
            return True

        with pytest.raises(LoginError, match="different users"):
            login(Stack(verifies("john"), ("optional", module(clear)), verifies("mary")))

    def test_one_user_twice_has_the_groups_of_both(self):
        assert login(Stack(verifies("john", "/a"), verifies("john", "/b"))).roles == {"a", "b"}

    def test_a_subject_is_not_handed_to_another_user(self):
        subject = Subject(Identity("mary"))
        with pytest.raises(LoginError, match="another user"):
            login(Stack(verifies("john")), subject=subject)
        assert subject == Subject(Identity("mary"))


class TestCrashes:
    @pytest.mark.parametrize("where", ["login", "commit", "__init__"])
    def test_an_exception_is_the_modules_failure(self, where):
        cause = KeyError("boom")
        with pytest.raises(LoginError) as caught:
            login(Stack(module(**{where: raises(cause)})))
        assert caught.value.__cause__ is cause
        assert login(Stack(("optional", module(**{where: raises(cause)})), verifies("john")))

    @pytest.mark.parametrize("result", [None, 1, "yes", [True]])
    def test_a_result_that_is_not_a_bool_is_a_failure(self, result):
        with pytest.raises(LoginError) as caught:
            login(Stack(module(lambda self: result)))
        assert "not True or False" in caught.value.reason

    @pytest.mark.parametrize("password", ["hunter2", "tab\tand 'é'"])
    @pytest.mark.parametrize("form", [str, str.encode])
    def test_a_crash_does_not_quote_the_password(self, password, form, caplog):
        attempt = context(Stack(module(lambda s: int(form(s.credentials.password)))), "a", password)
        with pytest.raises(LoginError) as caught:
            attempt.login()
        said = f"{caught.value} {caught.value.reason} {attempt.trace} {caplog.text}"
        assert "ValueError" in said
        assert password[:3] not in said.replace("loginmod", "")


class TestCallbacks:
    def test_the_user_is_asked_once_however_many_modules_want_to_know(self):
        asked = []
        answers = {loginmod.NameCallback: "john", loginmod.PasswordCallback: "secret"}
        asks = module(lambda self: self.password_credentials().password == "secret")

        def handler(callback):
            asked.append(type(callback))
            return answers[type(callback)]

        LoginContext(Stack(asks, asks), "main", callback_handler=handler).login()
        assert asked == list(answers)

    def test_no_credentials_and_no_handler_is_a_refusal(self, stack):
        with pytest.raises(BadCredentialsError):
            LoginContext(stack("password"), "main").login()


def test_credentials_that_no_module_takes_are_unsupported(stack):
    @attrs.frozen
    class Badge(loginmod.Credentials):
        number: int

    security = stack(
        "init-shared-state", "shared-state", "custom-membership", "identity-registering"
    )
    with pytest.raises(loginmod.UnsupportedCredentialsError, match="Badge"):
        LoginContext(security, "main", Badge(7)).login()


def test_each_login_gets_new_instances_and_forgets_the_password():
    seen = []
    attempt = context(Stack(module(lambda self: not seen.append(self))))
    for _ in range(2):
        attempt.login()
        with pytest.raises(loginmod.AlreadyLoggedInError):
            attempt.login()
        attempt.logout()
    assert seen[0] is not seen[1]
    assert seen[0].credentials is None


def test_logout_reaches_every_module_and_empties_the_subject_though_one_raises():
    attempt = context(Stack(verifies("john", logout=raises(LoginError("stuck"))), module()))
    subject = attempt.login()
    with pytest.raises(LoginError, match="stuck"):
        attempt.logout()
    assert phases(attempt).endswith("logout0 logout1")
    assert subject == Subject()


def test_logout_from_a_new_context_has_the_same_login_id():
    ids = []
    note = lambda self: not ids.append(self.login_id)  # noqa: E731
    stack = Stack(verifies("john", commit=note, logout=note))
    subject = copy.deepcopy(context(stack).login())
    LoginContext(stack, "main", subject=subject).logout()
    assert ids[0] == ids[1]
    assert subject.identity is None


def test_logout_needs_a_subject():
    with pytest.raises(LoginError, match="nobody to log out"):
        context(Stack(module())).logout()


def test_the_trace_keeps_typed_text_on_one_line():
    attempt = context(Stack(module(raises(LoginError("a\nb\x1b[2J")))))
    with pytest.raises(LoginError):
        attempt.login()
    first = attempt.trace[0]
    assert (first.module, first.result, first.reason) == ("Module", "failed", r"a\nb\x1b[2J")


def test_no_repr_holds_a_secret():
    subject = Subject(private_credentials={"hunter2"})
    things = [subject, loginmod.PasswordCredentials("a", "hunter2"), loginmod.Secret("hunter2")]
    assert "hunter2" not in repr(things)
