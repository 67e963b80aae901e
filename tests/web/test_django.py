import asyncio
import contextlib

import pytest
from django.contrib import auth
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.test import RequestFactory, override_settings
from django.views.debug import ExceptionReporter

import loginmod
from tests.passwords import LOCAL
from tests.provisioning import EITHER, MOVE, Legacy
from tests.support import code, enrol

pytestmark = pytest.mark.usefixtures("django_project")


@pytest.fixture
def options(example):
    given = example("settings.py", "django.md")
    with override_settings(**{name: given[name] for name in given if name.isupper()}):
        yield given["LOGINMOD"]
    auth.get_user_model().objects.all().delete()


def sign_in(name="john", password="secret"):
    return auth.authenticate(RequestFactory().post("/"), username=name, password=password)


def unreachable(*credentials):
    raise ConnectionRefusedError


def groups(user):
    return sorted(group.name for group in user.groups.all())


def test_groups_and_flags_follow_the_roles(options):
    user = sign_in(" JOHN")
    assert (user.username, user.is_staff, groups(user)) == ("john", True, ["Editors"])
    assert not user.has_usable_password()
    user.groups.create(name="Set by hand")
    directory = options["security"].directory("local")
    directory.remove_membership("john", *directory.memberships("john"))
    assert (sign_in().is_staff, groups(user)) == (False, ["Set by hand"])


def test_without_a_table_the_groups_are_the_roles(options):
    del options["groups"]
    assert groups(sign_in("mary")) == ["readers"]


def test_guessing_ends_in_a_lock(options):
    assert [sign_in(password="wrong") for _ in range(5)] == [None] * 5
    assert sign_in() is None


def test_djangos_own_user_is_not_taken_over_and_an_inactive_one_stays_out(options):
    user = auth.get_user_model().objects.create_superuser("john", password="own")
    assert (sign_in(), sign_in(password="own")) == (None, user)
    options["adopt_users"] = True
    assert sign_in() == user
    user.is_active = False
    user.save()
    assert sign_in() is None


def test_the_awaitable_form_asks_the_stack_too(options):
    from asgiref.sync import sync_to_async

    async def attempt():
        user = await auth.aauthenticate(username="john", password="secret")
        await sync_to_async(connections.close_all)()
        return user

    assert asyncio.run(attempt()).username == "john"


def test_the_login_form_tells_an_outage_from_a_wrong_password(options, monkeypatch):
    from django.contrib.auth.forms import AuthenticationForm

    monkeypatch.setattr(options["security"].directory("local"), "check_password", unreachable)
    form = AuthenticationForm(data={"username": "john", "password": "secret"})
    assert "unavailable" in form.non_field_errors()[0]


@pytest.mark.parametrize("awaited", [False, True])
def test_djangos_error_report_has_no_password(options, awaited):
    def attempt():
        if awaited:
            asyncio.run(auth.aauthenticate(username="john", password="hunter2"))
        else:
            auth.authenticate(username="john", password="hunter2")

    options["domain"] = "absent"
    with pytest.raises(loginmod.ConfigError, match="absent") as caught:
        attempt()
    frames = ExceptionReporter(None, caught.type, caught.value, caught.tb).get_traceback_frames()
    assert [frame["function"] for frame in frames if "hunter2" in repr(list(frame["vars"]))] == []


@pytest.mark.parametrize("refuser", ["commit", "BeforeLogin"])
def test_the_backend_runs_the_whole_login(manage, refuser):
    def veto(event):
        raise loginmod.AccessDeniedError

    manager = manage("password", *["tests.support:Veto"] * (refuser == "commit"))
    with override_settings(
        LOGINMOD={"security": manager.security, "domain": "main"},
        AUTHENTICATION_BACKENDS=["loginmod.web.django.Backend"],
    ):
        if refuser == "BeforeLogin":
            assert sign_in().delete()
            manager.add_listener(veto, loginmod.events.BeforeLogin)
        assert sign_in() is None


@pytest.fixture
def described(manage):
    """Use a directory in which John has these attributes."""
    with contextlib.ExitStack() as stack:

        def described(attributes, /, *modules, name="john", **options):
            users = {name: {"password": "secret", "groups": ["staff"], "attributes": attributes}}
            directories = {"people": {"type": "loginmod.testing:MemoryDirectory", "users": users}}
            manager = manage("password", *modules, directories=directories)
            backends = ["loginmod.web.django.Backend"]
            options["security"] = manager.security
            stack.enter_context(
                override_settings(LOGINMOD=options, AUTHENTICATION_BACKENDS=backends)
            )
            return manager

        yield described
    auth.get_user_model().objects.all().delete()


def stored(user):
    user.refresh_from_db()
    return user.email, user.first_name, user.last_name


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        (
            {"mail": "j@example.org", "givenName": "John", "sn": "Doe"},
            ("j@example.org", "John", "Doe"),
        ),
        ({"display_name": "John van Dam"}, ("", "John", "van Dam")),
        ({"display_name": "Doe, John"}, ("", "John", "Doe")),
        ({"mail": "j" * 300, "sn": "D" * 300}, ("", "", "D" * 150)),
    ],
)
def test_mail_and_names_are_copied(described, attributes, expected):
    described(attributes)
    assert stored(sign_in()) == expected


def test_the_copy_can_be_chosen_extended_and_made_once(described, request):
    from loginmod.web.django import populate_user

    def receiver(user, identity, **_):
        user.last_name = identity.attribute("office")

    populate_user.connect(receiver)
    request.addfinalizer(lambda: populate_user.disconnect(receiver))
    described({"mail": "j@example.org", "office": "Oslo"}, attributes={"first_name": "Office"})
    assert stored(sign_in()) == ("", "Oslo", "Oslo")
    described({"mail": "j@example.org", "office": "Rome"}, update_users=False)
    assert stored(sign_in()) == ("", "Oslo", "Oslo")


def test_users_from_another_backend_keep_their_accounts(described):
    users = auth.get_user_model().objects
    described({"mail": "j@example.org"}, name="John", create_users=False, keep_groups="Kept")
    assert sign_in("John") is None
    (old := users.create_user("john")).groups.create(name="Kept")
    assert [sign_in("John"), sign_in("John"), groups(old)] == [old, old, ["Kept", "staff"]]
    old.delete()
    old = users.create_user("1234", "j@example.org")
    described({"mail": "j@example.org"}, match_field="email", flags={"is_staff": "staff"})
    assert (sign_in(), sign_in().username, sign_in().is_staff) == (old, "john", True)


def test_a_user_can_be_made_without_a_login(described):
    from loginmod.web.django import Backend

    described({}, {"module": "role-mapping", "options": {"mapping": {"staff": "crew"}}})
    assert groups(Backend().populate_user("john")) == ["crew", "staff"]
    assert Backend().populate_user("nobody") is None


@pytest.mark.parametrize("name", ["john", "nobody"])
def test_a_form_shows_a_lock_as_a_lock(options, name):
    from django.contrib.auth.forms import AuthenticationForm

    forms = [AuthenticationForm(data={"username": name, "password": "wrong"}) for _ in range(6)]
    codes = [form.non_field_errors().as_data()[0].code for form in forms]
    assert codes == ["invalid_login"] * 5 + ["locked"]
    assert "Try again in a minute" in forms[-1].non_field_errors()[0]


def test_a_form_says_what_is_missing_in_djangos_language(described):
    from django.utils import translation

    from loginmod.web.django import AuthenticationForm

    def said(**given):
        return AuthenticationForm(data={"username": "john"} | given).non_field_errors()[0]

    enrol(described({}, {"module": "totp", "options": {"url": "sqlite:///totp.db"}}).security)
    assert said(password="secret") == "Your account also needs a one-time code."
    assert said(password="wrong").startswith("Please enter a correct")
    with translation.override("de-at"):
        assert "Einmalcode" in said(password="secret")
        assert AuthenticationForm().fields["code"].label == "Einmalcode"


def test_the_form_takes_a_code_and_no_signal_shows_it(described):
    from loginmod.web.django import AuthenticationForm

    def receiver(credentials, **_):
        told.append(credentials)

    manager, told = described({}, {"module": "totp", "options": {"url": "sqlite:///totp.db"}}), []
    auth.signals.user_login_failed.connect(receiver)
    given = {"username": "john", "password": "secret"}
    tries = ["", "a-wrong-code", code(enrol(manager.security))]
    assert [AuthenticationForm(data=given | {"code": c}).is_valid() for c in tries] == [
        False,
        False,
        True,
    ]
    assert (len(told), "a-wrong-code" in repr(told)) == (2, False)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"flags": {"is_boss": []}}, "no field 'is_boss'"),
        ({"security": "a.yaml"}, "loginmod.load"),
        ({"attributes": {"password": "x"}}, "cannot set"),
    ],
)
def test_a_mistake_in_the_settings_is_named(options, wrong, message):
    options |= wrong
    with pytest.raises(ImproperlyConfigured, match=message):
        sign_in()


def test_a_user_who_moves_keeps_their_django_user(stack, tmp_path):
    directories, users = LOCAL | {"legacy": Legacy(tmp_path).section}, []
    backends = ["loginmod.web.django.Backend"]
    for modules in ([EITHER], [EITHER, MOVE], ["password"]):
        options = {"security": stack(*modules, directories=directories)}
        with override_settings(LOGINMOD=options, AUTHENTICATION_BACKENDS=backends):
            users.append(sign_in())
    assert users == [auth.get_user_model().objects.get(username="john")] * 3
    users[0].delete()
