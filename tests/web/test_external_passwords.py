"""Kerberos, PAM and RADIUS give the same answer at each of the web filter's entry points."""

import pytest

from tests.servers.passwords import CODES, PASSWORD

every = pytest.mark.parametrize("name", ["kerberos", "pam", "radius"])
asking = pytest.mark.parametrize("name", ["pam", "radius"])


@pytest.fixture
def system(request, name):
    return request.getfixturevalue(name)


@pytest.fixture
def guest(site, system):
    return site("basic", "form", modules=[system.entry()])


def statuses(guest, user, password):
    """From the form, Basic and JSON."""
    with_form = guest.another().sign_in(user, password, at="/private/x")
    with_basic = guest.another().get("/private/x", auth=(user, password))
    with_json = guest.another().post("/login", json={"username": user, "password": password})
    return [response.status_code for response in (with_form, with_basic, with_json)]


@every
def test_right_and_wrong_passwords_and_an_outage(guest, system):
    assert statuses(guest, "john", PASSWORD) == [200] * 3
    assert statuses(guest, "john", "wrong") == [401] * 3
    with system.down():
        assert statuses(guest, "john", PASSWORD) == [503] * 3


@asking
def test_the_form_shows_the_question_on_a_second_page(guest):
    page = guest.sign_in("mary", PASSWORD, at="/private/x")
    assert guest.who() is None
    assert guest.submit(page, answer=CODES[0]).json()["user"] == "mary"


@asking
def test_json_gets_the_question_and_basic_cannot_skip_it(guest):
    assert guest.get("/private/x", auth=("mary", PASSWORD)).status_code == 401
    asked = guest.post("/login", json={"username": "mary", "password": PASSWORD}).json()
    assert asked["fields"]["answer"]["kind"] == "secret"
    assert guest.post(asked["action"], json={"answer": CODES[0]}).json()["user_id"] == "mary"
