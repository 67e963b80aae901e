"""An account keeps its row in Django's user table when its name or its address changes."""

import pytest
from django.contrib import auth

from loginmod.model.account import Account
from tests.namesakes import MAIL
from tests.servers.ldap import PEOPLE, OpenLDAP, person
from tests.web.test_django_sessions import is_signed_in, request_with, sign_in, start  # noqa: F401

pytestmark = pytest.mark.usefixtures("django_project")


@pytest.fixture
def company(start):  # noqa: F811
    """An LDAP server with bob and eve. `.serve(**options)` starts Django on it."""
    with OpenLDAP([person("bob", mail=MAIL), person("eve", mail="eve@example.org")]) as server:
        directories = {"company": server.options(attributes={"mail": "mail"})}
        server.serve = lambda **options: start(directories=directories, **options)
        yield server


@pytest.fixture
def named_by_address(monkeypatch):
    monkeypatch.setattr(auth.get_user_model(), "USERNAME_FIELD", "email")


def user(name):
    return auth.authenticate(request_with({}), username=name, password="secret")


def rows(*fields):
    return list(auth.get_user_model().objects.order_by("pk").values_list(*fields))


def rename(server, old, new):
    with server.admin() as admin:
        assert admin.modify_dn(f"uid={old},{PEOPLE}", f"uid={new}")


def readdress(server, name, *addresses):
    with server.admin() as admin:
        assert admin.modify(f"uid={name},{PEOPLE}", {"mail": [("MODIFY_REPLACE", list(addresses))]})


def test_a_renamed_user_keeps_their_row(company):
    company.serve()
    bob = user("bob")
    earlier = sign_in(user=bob)
    rename(company, "bob", "robert")
    later = sign_in(user=user("robert"))
    assert rows("pk", "username") == [(bob.pk, "robert")]
    assert (is_signed_in(earlier), is_signed_in(later)) == (False, True)


@pytest.mark.parametrize("order", [("bob", "eve"), ("eve", "bob")])
def test_two_users_who_swap_names_keep_their_own_rows(company, order):
    company.serve()
    bob, eve = user("bob"), user("eve")
    for old, new in ("bob", "x"), ("eve", "bob"), ("x", "eve"):
        rename(company, old, new)
    assert {name: user(name).pk for name in order} == {"eve": bob.pk, "bob": eve.pk}
    assert rows("username", "is_active") == [("eve", True), ("bob", True)]


@pytest.mark.usefixtures("named_by_address")
def test_an_id_is_never_stored_as_an_address(company, caplog):
    company.serve()
    auth.get_user_model().objects.create(email=MAIL)
    assert user("bob") is None
    assert rows("email") == [(MAIL,)]
    assert "set LOGINMOD['match_field'] to 'email'" in caplog.text


@pytest.mark.usefixtures("named_by_address")
def test_the_existing_row_is_used_and_follows_the_address(company):
    manager = company.serve(match_field="email")
    existing = auth.get_user_model().objects.create(email=MAIL)
    session = sign_in(user=user("bob"))
    assert (rows("pk", "email"), is_signed_in(session)) == ([(existing.pk, MAIL)], True)
    manager.revoke_user("bob")
    assert not is_signed_in(session)
    readdress(company, "bob", "robert@example.org")
    assert is_signed_in(sign_in(user=user("bob")))
    assert rows("pk", "email") == [(existing.pk, "robert@example.org")]


@pytest.mark.usefixtures("named_by_address")
def test_taking_anothers_address_does_not_give_their_row(company):
    company.serve(match_field="email")
    bob = user("bob")
    readdress(company, "eve", MAIL)
    assert user("eve") is None
    assert user("bob").pk == bob.pk


@pytest.mark.usefixtures("named_by_address")
def test_a_revoked_session_does_not_come_back_with_a_new_id(company):
    manager = company.serve(match_field="email")
    session = sign_in(user=user("bob"))
    manager.revoke_user("bob")
    rename(company, "bob", "robert")
    assert is_signed_in(sign_in(user=user("robert")))
    assert not is_signed_in(session)


@pytest.mark.usefixtures("named_by_address")
@pytest.mark.parametrize("adopt", [False, True])
def test_an_address_in_other_letters_makes_no_second_user(company, adopt):
    company.serve(match_field="email", adopt_users=adopt)
    auth.get_user_model().objects.create_user("own", "Bob@example.org", "own password")
    assert (bool(user("bob")), rows("email")) == (adopt, [("Bob@example.org",)])


@pytest.mark.usefixtures("named_by_address")
def test_an_id_that_looks_like_an_address_is_not_taken_for_it(company):
    rename(company, "bob", "bob@corp.example")
    existing = auth.get_user_model().objects.create(email=MAIL)
    company.serve()
    assert user("bob@corp.example") is None
    company.serve(match_field="email")
    assert user("bob@corp.example").pk == existing.pk
    readdress(company, "bob@corp.example")
    assert (user("bob@corp.example"), rows("email")) == (None, [(MAIL,)])


def test_a_rename_hides_no_later_revocation_after_a_fast_clock(company, clock):
    manager = company.serve()
    clock(3600)
    manager.revoke_user("bob")
    clock(-3600)
    sign_in(user=user("bob"))
    rename(company, "bob", "robert")
    session = sign_in(user=user("robert"))
    manager._realm.revocations.record(Account("robert"), sessions_only=True)
    assert not is_signed_in(session)
