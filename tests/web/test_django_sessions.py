"""Django's own sessions end with the account, and its users are not inherited."""

import asyncio
from unittest.mock import Mock

import pytest
from django.contrib import auth
from django.core.exceptions import ValidationError
from django.db import connections
from django.test import RequestFactory, override_settings

import loginmod
from loginmod.checks import waiting
from tests.own_modules import own
from tests.servers.sql import execute
from tests.support import people

pytestmark = pytest.mark.usefixtures("django_project")
BACKEND = "loginmod.web.django.Backend"


@pytest.fixture
def start(manage):
    """Start a Django process, whose memory store is empty."""
    options = {"domain": "main"}

    def start(*modules, directories=None, **more):
        directories = directories or {"local": {"type": "sql", "url": "sqlite:///users.db"}}
        manager = manage(*modules, directories=directories)
        options.update(security=manager.security, **more)
        return manager

    engine = "django.contrib.sessions.backends.signed_cookies"
    with override_settings(
        LOGINMOD=options, AUTHENTICATION_BACKENDS=[BACKEND], SESSION_ENGINE=engine
    ):
        yield start
    auth.get_user_model().objects.all().delete()


def request_with(session):
    from django.contrib.sessions.backends.signed_cookies import SessionStore

    request = RequestFactory().get("/")
    request.session = SessionStore()
    request.session.update(session)
    return request


def sign_in(password="secret", user=None):
    """Return what Django keeps in the session, or None."""
    request = request_with({})
    if user := user or auth.authenticate(request, username="zed", password=password):
        auth.login(request, user)
        return dict(request.session.items())
    return None


def is_signed_in(session):
    return auth.get_user(request_with(session)).is_authenticated


CHANGES = {
    "disabled": lambda manager, users: [users.set_enabled("zed", each) for each in (False, True)],
    "revoked": lambda manager, users: manager.revoke_user("ZED"),
    "new password": lambda manager, users: users.set_password("zed", "secret"),
    "removed": lambda manager, users: (users.remove("zed"), users.add("zed", "secret")),
}


@pytest.mark.parametrize("is_adopted", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_the_next_request_is_signed_out_for_good(start, change, is_adopted):
    manager = start(adopt_users=is_adopted)
    manager.security.users().add("zed", "secret")
    if is_adopted:
        auth.get_user_model().objects.create_user("zed", password="own")
    seen_at_once, seen_later = sign_in(), sign_in()
    assert is_signed_in(seen_at_once)
    CHANGES[change](manager, manager.security.users())
    assert not is_signed_in(seen_at_once)
    assert is_signed_in(sign_in())
    assert not is_signed_in(seen_later)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_change_behind_our_back_is_found_by_the_recheck(start, tmp_path, clock, restarts):
    start().security.users().add("zed", "secret")
    session = sign_in()
    clock(301)
    assert is_signed_in(session)
    execute(f"sqlite:///{tmp_path}/users.db", "UPDATE loginmod_users SET enabled = 0")
    start() if restarts else clock(301)
    assert not is_signed_in(session)
    execute(f"sqlite:///{tmp_path}/users.db", "UPDATE loginmod_users SET enabled = 1")
    start()
    assert not is_signed_in(session)


def test_a_restart_signs_nobody_out(start):
    start().security.users().add("zed", "secret")
    session = sign_in()
    start()
    assert is_signed_in(session)


def test_a_newcomer_does_not_inherit_the_django_user(start):
    users, model = start().security.users(), auth.get_user_model()
    users.add("zed", "secret")
    leavers = sign_in()
    model.objects.update(is_superuser=True)
    users.remove("zed")
    users.add("zed", "another")
    start()
    assert not is_signed_in(leavers)
    newcomer = auth.get_user(request_with(sign_in("another")))
    assert (newcomer.username, newcomer.is_superuser) == ("zed", False)
    assert not model.objects.get(is_superuser=True).is_active


def test_another_directorys_zed_does_not_get_the_django_user(start):
    directories = {"local": {"type": "sql", "url": "sqlite:///users.db"}, **people(zed=[])}
    verifiers = [
        {"module": "password", "flag": "sufficient", "options": {"directory": name}}
        for name in directories
    ]
    start(*verifiers, directories=directories).security.users().add("zed", "local secret")
    session = sign_in("local secret")
    assert (sign_in("secret"), is_signed_in(session)) == (None, True)


def test_a_session_from_the_first_release_goes_on_until_it_is_revoked(start):
    manager = start()
    manager.security.users().add("zed", "secret")
    user = auth.get_user_model().objects.create_user("zed")
    session = sign_in(user=user)
    assert is_signed_in(session)
    manager.revoke_user("zed")
    assert not is_signed_in(session)
    assert auth.get_user(request_with(sign_in())) == user


def test_while_the_store_is_down_nobody_is_signed_in(start, monkeypatch):
    def down(*arguments):
        raise loginmod.StoreUnavailableError

    security = start().security
    security.users().add("zed", "secret")
    session = sign_in()
    with monkeypatch.context() as patch:
        patch.setattr(security.store, "read", down)
        assert not is_signed_in(session)
    assert is_signed_in(session)


def test_the_awaitable_form_checks_too(start):
    from asgiref.sync import sync_to_async

    async def user_of(session):
        user = await auth.aget_user(request_with(session))
        await sync_to_async(connections.close_all)()
        return user

    manager = start()
    manager.security.users().add("zed", "secret")
    session = sign_in()
    assert asyncio.run(user_of(session)).is_authenticated
    manager.revoke_user("zed")
    assert not asyncio.run(user_of(session)).is_authenticated


def first_release_session(name="zed", **fields):
    user = auth.get_user_model().objects.create_user(name, **fields)
    user.backend = BACKEND
    return sign_in(user=user)


@pytest.mark.parametrize("is_used_first", [False, True])
def test_a_newcomer_does_not_inherit_a_user_from_the_first_release(start, is_used_first):
    users = start().security.users()
    users.add("zed", "secret")
    session = first_release_session(is_superuser=True)
    assert not is_used_first or is_signed_in(session)
    users.remove("zed")
    users.add("zed", "another")
    if is_used_first:
        start()
    assert not is_signed_in(session)
    assert not auth.get_user(request_with(sign_in("another"))).is_superuser


def test_a_first_release_session_survives_binding_and_is_then_rechecked(start, tmp_path, clock):
    start().security.users().add("zed", "secret")
    session = first_release_session()
    assert is_signed_in(session)
    assert sign_in()
    assert is_signed_in(session)
    execute(f"sqlite:///{tmp_path}/users.db", "DELETE FROM loginmod_users")
    clock(301)
    assert not is_signed_in(session)


def test_force_login_of_a_user_whom_no_directory_has_still_works(start):
    start()
    assert is_signed_in(first_release_session("tester"))


def test_a_modules_own_zed_does_not_get_the_directorys_django_user(start):
    verifiers = {"module": "password", "flag": "sufficient"}, own("KeepsForCommit", "sufficient")
    start(*verifiers).security.users().add("zed", "local secret")
    assert (bool(sign_in("local secret")), sign_in("secret")) == (True, None)


def test_a_first_look_that_fails_does_not_turn_against_a_user_of_no_directory(start, clock):
    directory = start(directories=people()).security.directory("people")
    session = sign_in(user=auth.get_user_model().objects.create_user("local"))
    directory.find_user = Mock(side_effect=ConnectionRefusedError)
    assert is_signed_in(session)
    del directory.find_user
    clock(16)
    assert [is_signed_in(session) for _ in range(2)] == [True, True]


def test_a_login_that_django_refuses_is_recorded_as_refused(start):
    results = []
    start(directories=people())._realm.domain.observers.append(results.append)
    assert auth.authenticate(None, username="john", password="secret")
    auth.get_user_model().objects.update(is_active=False)
    assert auth.authenticate(None, username="john", password="secret") is None
    assert [each.outcome for each in results] == ["success", "failure"]


def test_the_backend_takes_one_of_max_logins(start, monkeypatch):
    monkeypatch.setattr(waiting, "GRACE", 0)
    realm = start(directories=people())._realm
    realm.login_limit = waiting.LoginLimit(1)
    with realm.login_limit.counting(), pytest.raises(ValidationError, match="unavailable"):
        auth.authenticate(None, username="john", password="secret")
    assert auth.authenticate(None, username="john", password="secret")
