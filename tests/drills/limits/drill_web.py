"""The limits on requests, and on what providers send."""

import base64
import json
import re
import time
import zlib
from urllib.parse import quote

import pytest
from werkzeug import Response

from loginmod.web.http.cookies import Context, Cookies
from loginmod.web.sso.saml import bindings
from tests.authenticator import passwordless
from tests.drills.limits.table import SECONDS, boundary, covers
from tests.passwords import LOCAL
from tests.support import typed
from tests.web.plugins.test_account import shown
from tests.web.sites import form_of, refused, wsgi_only
from tests.web.sso import played
from tests.web.sso.saml_steps import answer
from tests.web.test_console import CONSOLE, act

JOHN = {"username": "john", "password": "secret"}
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


def statuses(send, limit, at, past):
    """`send(limit)` must get the status `at`, and `send(limit + 1)` must quickly get `past`."""
    assert send(limit).status_code == at
    began = time.monotonic()
    response = send(limit + 1)
    assert (response.status_code, time.monotonic() - began < SECONDS) == (past, True)
    return response.text


@covers("A request's path")
def test_path(limit, site):
    visitor = site()
    assert "over the limit" in statuses(lambda n: visitor.get("/".ljust(n, "a")), limit, 200, 414)


@covers("its `Cookie`, `Authorization` or `X-Forwarded-For`")
@pytest.mark.parametrize(
    ("name", "part"), [("Cookie", "a=b;"), ("Authorization", "x"), ("X-Forwarded-For", "::1,")]
)
def test_header(limit, site, name, part):
    visitor = site(trusted_proxies="127.0.0.1")

    def send(size):
        return visitor.get("/login", headers={name: (part * size)[:size]})

    assert "over the limit" in statuses(send, limit, 200, 431)


def padded(fields, size):
    return ("".join(f"{name}={value}&" for name, value in fields.items()) + "a=").ljust(size, "x")


@covers("A login form or JSON login")
@pytest.mark.parametrize("chunked", [False, True])
def test_login_body(limit, site, chunked):
    visitor = site()

    def post(text, headers):
        content = iter([text.encode()]) if chunked else text
        return visitor.post("/login", content=content, headers=headers)

    def form(size):
        return post(padded(form_of(visitor.get("/login"))[1] | JOHN, size), FORM)

    def script(size):
        text = '{"username": "john", "password": "secret"}'.ljust(size)
        return post(text, {"Content-Type": "application/json"})

    assert "over the limit" in statuses(form, limit, 303, 413)
    assert "over the limit" in statuses(script, limit, 200, 413)


@pytest.fixture
def console(site):
    visitor = site("form", CONSOLE, directories=LOCAL)
    visitor.security.users().add("root", "secret", ["admins"])
    visitor.sign_in("root")
    return visitor


def searches(console, text):
    return "Nothing was searched" not in console.get("/console/users", params={"q": text}).text


@covers("A search in the console")
def test_console_search(limit, console):
    assert [searches(console, "x" * size) for size in (limit, limit + 1)] == [True, False]


@covers("its words")
def test_console_words(limit, console):
    assert [searches(console, "x " * size) for size in (limit, limit + 1)] == [True, False]


@covers("the users shown from one directory")
def test_console_users(limit, console):
    for number in range(limit + 1):
        console.security.users().add(f"user{number}", None)
    assert console.get("/console/users?q=ser").text.count("<strong>user") == limit


@covers("The life of a draft")
def test_draft_life(limit, console, clock):
    url, statuses = console.submit(console.get("/console/draft"), **{"on-0": "on"}).url, []
    for seconds in (limit - 30, 31):
        clock(seconds)
        console.sign_in("root")
        statuses.append(console.get(url).status_code)
    assert statuses == [200, 400]


@covers("the groups of a user who is added in the console")
def test_console_groups(limit, console):
    def send(size):
        return act(console, "add-user", name=f"u{size}", groups=",".join(map(str, range(size))))

    assert f"up to {limit} groups" in statuses(send, limit, 200, 400)


@covers("a form of the console")
def test_console_body(limit, site):
    (visitor := site("form", {"plugin": "console", "options": {"roles": "staff"}})).sign_in()
    fields = form_of(visitor.get("/logout"))[1] | {"action": "unlock", "name": "john"}

    def send(size):
        return visitor.post("/console/users", content=padded(fields, size), headers=FORM)

    assert "over the limit" in statuses(send, limit, 303, 413)


@covers("Fields of a multipart form or JSON object")
@pytest.mark.parametrize("kind", ["multipart", "json"])
def test_fields(limit, site, kind):
    visitor = site()

    def send(count):
        fields = JOHN if kind == "json" else form_of(visitor.get("/login"))[1] | JOHN
        fields = fields | {f"a{n}": "" for n in range(count - len(fields))}
        if kind == "multipart":
            return visitor.post("/login", files={n: (None, v) for n, v in fields.items()})
        return visitor.post("/login", json=fields)

    text = statuses(send, limit, 200 if kind == "json" else 303, 400 if kind == "json" else 413)
    assert re.search(f"over the limit|{limit}", text)


@covers("query parameters")
def test_query(limit, site):
    visitor = site()

    def target(position):
        return visitor.sign_in(at=f"/login?{'a=b&' * (position - 1)}next=/there").url.path

    assert (target(limit), target(limit + 1)) == ("/there", "/")


@covers("The URL to return to")
def test_target(limit, site):
    visitor = site()

    def landing(size):
        return visitor.sign_in(at=f"/login?next={'/'.ljust(size, 'a')}").url.path

    assert (len(landing(limit)), landing(limit + 1)) == (limit, "/")


def leave_and_return(visitor, target="/private", between=lambda: None):
    """Sign in at the OpenID provider that the test plays."""
    visitor.publish()
    asked = visitor.get("/sso/oidc/login", params={"next": target}).next_request.url.params
    between()
    visitor.answers["token"] = {
        "id_token": visitor.token(nonce=asked["nonce"]),
        "access_token": "a",
    }
    visitor.answers["userinfo"] = {"sub": "john"}
    return visitor.get(asked["redirect_uri"], params={"state": asked["state"], "code": "a"})


@wsgi_only
@covers("that URL through a provider")
def test_target_through_a_provider(limit, play):
    def landing(size):
        return leave_and_return(play(), "/".ljust(size, "a")).headers["location"]

    assert (len(landing(limit)), landing(limit + 200)) == (limit, "/")


@wsgi_only
@covers("The time to sign in at a provider")
def test_time_at_a_provider(limit, play, clock, logged):
    def user_after(seconds):
        leave_and_return(visitor := play(), between=lambda: clock(seconds))
        return visitor.who()

    assert (user_after(limit - 5), user_after(limit + 1)) == ("oidc:john", None)
    assert "repeated or late" in logged()


@wsgi_only
@covers("an ID token kept for logout")
def test_kept_id_token(limit, play):
    def size_and_hint(padding):
        (visitor := play()).attempt(padding="x" * padding)
        size = len(visitor.answers["token"]["id_token"])
        return size, "id_token_hint" in (page := visitor.sign_out(follow=False)).text + str(
            page.headers
        )

    # Three bytes of a claim make four characters of the token.
    fits = (limit - size_and_hint(0)[0]) * 3 // 4
    tried = dict(size_and_hint(fits + n) for n in (-1, 0, 1, 2))
    assert tried == {size: size <= limit for size in tried}
    assert set(tried.values()) == {True, False}


def put_all(sizes):
    """Put entries of about these sizes in one browser, and return the cookies that it keeps."""
    jar = {}
    for number, size in enumerate(sizes):
        cookies = Cookies("; ".join(f"x_{n}={v}" for n, v in jar.items()), "x", False)
        # A whole number of seconds gives every entry the same length.
        if Context(cookies).put(str(number), {"a": "x" * (size * 3 // 4 - 23)}, 600 + number):
            jar |= {n: line.split(";")[0].split("=")[1] for n, line in cookies.changes.items()}
        jar = {name: value for name, value in jar.items() if value}
    return jar


@covers("An entry in a visitor's context (`visit.context`)", "its entries", "their total size")
def test_context(thing, limit, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 2_000_000_000.0)
    if thing == "its entries":
        assert list(put_all([40] * (limit + 1))) == [f"c_{n}" for n in range(1, limit + 1)]
    elif thing == "their total size":
        assert sum(map(len, put_all([limit // 2] * 2).values())) == limit
        assert list(put_all([limit // 2, limit // 2 + 4])) == ["c_1"]
    else:
        assert (len(put_all([limit])["c_0"]), put_all([limit + 4])) == (limit, {})


@wsgi_only
@covers("challenges for one address")
def test_challenges(limits, site, clock, logged):
    most, seconds = limits
    modules = ["password", passwordless()]
    visitor = site("form", "passkey", modules=modules, directories=LOCAL)
    began = time.time()
    codes = [visitor.get("/login/passkey").status_code for _ in range(most + 1)]
    assert codes == [200] * most + [429]
    assert f"has had {most} challenges" in logged()
    clock(began + seconds - 5 - time.time())
    assert visitor.get("/login/passkey").status_code == 429
    clock(10)
    assert visitor.get("/login/passkey").status_code == 200


@wsgi_only
@covers("Other sessions that the account page lists")
def test_listed_sessions(limit, site):
    (visitor := site("form", "account")).sign_in()
    keys = [visitor.manager.login(typed()).key for _ in range(limit + 1)]
    page = visitor.get("/account").text
    assert [key[:12] in page for key in keys] == [False] + [True] * limit


@wsgi_only
@covers("An SSO provider's response")
def test_provider_response(limit, play, logged):
    def send(size):
        visitor = play()

        def pad():
            keys = played.KEY.as_dict(private=False)
            visitor.answers["keys"] = json.dumps({"keys": [keys]}).ljust(size)

        return leave_and_return(visitor, between=pad)

    statuses(send, limit, 303, 503)
    assert f"over the limit of {limit:,} bytes" in logged()


@wsgi_only
@covers("its keys")
def test_provider_keys(limit, play, logged):
    other = played.OTHER_KEY.as_dict(private=False)

    def send(position):
        visitor = play()
        keys = [other] * (position - 1) + [played.KEY.as_dict(private=False)]
        return leave_and_return(
            visitor, between=lambda: visitor.answers.update(keys={"keys": keys})
        )

    statuses(send, limit, 303, 401)
    assert "not signed by a key of" in logged()


@wsgi_only
@covers("the attributes that it gives for one user")
def test_claims(limit, play, logged):
    # The count includes the attributes' names, and some punctuation.
    assert play().attempt(userinfo={"a": "x" * (limit - 100)}).status_code == 200
    assert refused(play().attempt(userinfo={"a": "x" * limit})) == 401
    assert f"over {limit:,} characters" in logged()


@wsgi_only
@covers("A CAS ticket after `ST-`", "a JOSSO assertion id")
def test_ticket(thing, limit, sso, stand_in, logged):
    calls, is_cas = [], "CAS" in thing
    stand_in.app = lambda *request: calls.append(1) or Response(status=500)(*request)
    more = {} if is_cas else {"requester": "shop"}
    visitor = sso("cas" if is_cas else "josso", server_url=stand_in.url, **more)

    def send(size):
        asked = visitor.get("/private").next_request.url.params
        back = asked["service" if is_cas else "josso_back_to"]
        return visitor.get(
            f"{back}&{'ticket=ST-' if is_cas else 'josso_assertion_id='}{'x' * size}"
        )

    # Only a ticket within the limit reaches the server, which is out of order.
    statuses(send, limit, 503, 401)
    assert len(calls) == 1
    assert f"{limit:,} characters" in logged()


@covers("a SAML response")
def test_saml_response(limit, saml):
    visitor = saml()

    def send(size):
        browser = visitor.another()
        action, fields = form_of(answer(browser))
        fields = {name: quote(value) for name, value in fields.items()}
        return browser.post(action, content=padded(fields, size), headers=FORM)

    assert "over the limit" in statuses(send, limit, 303, 413)

    def inflate(size):
        xml = b"<a>" + b" " * (size - 7) + b"</a>"
        bindings.parsed(base64.b64encode(zlib.compress(xml)).decode())

    boundary(inflate, limit, f"limit of {limit:,} bytes")


@wsgi_only
@covers("remembered devices that it lists")
def test_listed_devices(limit, account, clock):
    visitor = account()
    tokens = [
        visitor.manager.login(typed(), remember=True).remember_token for _ in range(limit + 1)
    ]
    clock(3600)
    page, key_of = visitor.sign_in(at="/account").text, visitor.security._realm("main").tokens.key
    assert [key_of(token) in page for token in tokens] == [False] + [True] * limit


@wsgi_only
@covers("The time for which a form's response is repeated", "a reload is not acted on")
def test_repeats(thing, limit, site, clock):
    visitor = site("form", "tests.web.filter.test_submissions:Orders")
    page, answers = visitor.get("/order"), []
    for seconds in (0, limit - 5, 6):
        clock(seconds)
        response = visitor.submit(page)
        answers.append(response.text if response.status_code == 200 else response.status_code)
    assert answers[1:] == (["order 1", 409] if "repeated" in thing else [409, "order 2"])


@wsgi_only
@covers("an unconfirmed app is kept")
def test_kept_enrolment(limit, account, clock):
    visitor, secrets = account({"module": "totp", "options": {"enroll": True}}), []
    for seconds in (0, limit - 5, limit + 1):
        clock(seconds)
        secrets.append(shown(visitor.sign_in()))
    assert secrets[0] == secrets[1] != secrets[2]


@covers("A logo", "a catalogue")
def test_logo_and_catalogue(thing, limit, stack, tmp_path):
    name, start = ("logo.svg", "<svg/>") if "logo" in thing else ("en.po", "#")

    def attempt(size):
        (tmp_path / name).write_text(start.ljust(size))
        stack("password", web={"logo": name} if "logo" in thing else {"translations": "."})

    boundary(attempt, limit, f"limit of {limit:,} bytes")


@wsgi_only
@covers("the part of `Accept-Language` that is read")
def test_accept_language(limit, site):
    visitor = site(languages=["en", "de"])
    headers = [{"Accept-Language": "xx,".ljust(size - 2) + "de"} for size in (limit, limit + 1)]
    pages = [visitor.get("/login", headers=each) for each in headers]
    assert [page.headers["content-language"] for page in pages] == ["de", "en"]
