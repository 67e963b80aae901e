"""The cases for "Requests and pages" in docs/limits.md."""

import contextlib
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from loginmod.checks import waiting
from loginmod.cli import main
from loginmod.web.http.cookies import Context, Cookies
from tests.drills.limits.shared import FORM, around, ends, padded, statuses
from tests.drills.limits.table import boundary, covers, stated
from tests.integrations.conftest import Company
from tests.integrations.test_flask_appbuilder import SETTINGS
from tests.servers.ldap import OpenLDAP, person
from tests.servers.process import wait_for
from tests.servers.products import AppBuilder
from tests.support import typed
from tests.web.filter.test_submissions import shop  # noqa: F401
from tests.web.sites import Visitor, form_of, wsgi_only


@covers("`max_age` of the account page or the console")
@pytest.mark.parametrize(("plugin", "more"), [("account", {}), ("console", {"roles": "admins"})])
def test_max_age(limit, stack, plugin, more):
    def attempt(age):
        chain = ["form", {"plugin": plugin, "options": {"max_age": age} | more}]
        stack("password", web={"chain": chain})

    boundary(attempt, limit, f"max_age.*{limit}")


JOHN = {"username": "john", "password": "secret"}


@covers("A request's path")
def test_path(limit, site):
    visitor = site()
    assert "over the limit" in statuses(lambda n: visitor.get("/".ljust(n, "a")), limit, 200, 414)


@covers("The header `Cookie`, `Authorization` or `X-Forwarded-For`")
@pytest.mark.parametrize(
    ("name", "part"), [("Cookie", "a=b;"), ("Authorization", "x"), ("X-Forwarded-For", "::1,")]
)
def test_header(limit, site, name, part):
    visitor = site(trusted_proxies="127.0.0.1")

    def send(size):
        return visitor.get("/login", headers={name: (part * size)[:size]})

    assert "over the limit" in statuses(send, limit, 200, 431)


@covers("The body of a login form or a JSON login")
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


@covers("Fields of a multipart form or a JSON object")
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


@covers("Query parameters")
def test_query(limit, site):
    visitor = site()

    def target(position):
        return visitor.sign_in(at=f"/login?{'a=b&' * (position - 1)}next=/there").url.path

    assert (target(limit), target(limit + 1)) == ("/there", "/")


@covers("The URL to return to after a login")
def test_target(limit, site):
    visitor = site()

    def landing(size):
        return visitor.sign_in(at=f"/login?next={'/'.ljust(size, 'a')}").url.path

    assert (len(landing(limit)), landing(limit + 1)) == (limit, "/")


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


@covers(
    "An entry in `visit.context`",
    "Entries in `visit.context`, such as unfinished logins at providers",
    "The total size of `visit.context`",
)
def test_context(thing, limit, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 2_000_000_000.0)
    if thing.startswith("Entries"):
        assert list(put_all([40] * (limit + 1))) == [f"c_{n}" for n in range(1, limit + 1)]
    elif "total size" in thing:
        assert sum(map(len, put_all([limit // 2] * 2).values())) == limit
        assert list(put_all([limit // 2, limit // 2 + 4])) == ["c_1"]
    else:
        assert (len(put_all([limit])["c_0"]), put_all([limit + 4])) == (limit, {})


@wsgi_only
@covers("Other sessions that the account page lists")
def test_listed_sessions(limit, site):
    (visitor := site("form", "account")).sign_in()
    keys = [visitor.manager.login(typed()).key for _ in range(limit + 1)]
    page = visitor.get("/account").text
    assert [key[:12] in page for key in keys] == [False] + [True] * limit


@wsgi_only
@covers("Remembered devices that the account page lists")
def test_listed_devices(limit, account, clock):
    visitor = account()
    tokens = [
        visitor.manager.login(typed(), remember=True).remember_token for _ in range(limit + 1)
    ]
    clock(3600)
    page, key_of = visitor.sign_in(at="/account").text, visitor.security._realm("main").tokens.key
    assert [key_of(token) in page for token in tokens] == [False] + [True] * limit


@wsgi_only
@covers(
    "The time for which a repeated form gets the same response",
    "The time for which a repeated form is not acted on again",
)
def test_repeats(thing, limit, site, clock):
    visitor = site("form", "tests.web.filter.test_submissions:Orders")
    page, answers = visitor.get("/order"), []
    for seconds in (0, limit - 5, 6):
        clock(seconds)
        response = visitor.submit(page)
        answers.append(response.text if response.status_code == 200 else response.status_code)
    assert answers[1:] == (["order 1", 409] if "same response" in thing else [409, "order 2"])


@covers("A logo", "A translation catalogue")
def test_logo_and_catalogue(thing, limit, stack, tmp_path):
    name, start = ("logo.svg", "<svg/>") if "logo" in thing else ("en.po", "#")

    def attempt(size):
        (tmp_path / name).write_text(start.ljust(size))
        stack("password", web={"logo": name} if "logo" in thing else {"translations": "."})

    boundary(attempt, limit, f"limit of {limit:,} bytes")


@wsgi_only
@covers("The header `Accept-Language`")
def test_accept_language(limit, site):
    visitor = site(languages=["en", "de"])
    headers = [{"Accept-Language": "xx,".ljust(size - 2) + "de"} for size in (limit, limit + 1)]
    pages = [visitor.get("/login", headers=each) for each in headers]
    assert [page.headers["content-language"] for page in pages] == ["de", "en"]


@wsgi_only
@covers("A repeated form's wait for the first request")
def test_wait_of_a_repeat(limit, shop, stopwatch):  # noqa: F811
    page = shop.get("/order")
    shop.orders.may_finish.clear()
    with ThreadPoolExecutor(2) as pool:
        try:
            calls = [pool.submit(shop.twin().submit, page) for _ in range(2)]
            wait_for(waiting.waiting, "the repeat to wait")
            assert around(limit, stopwatch, lambda: any(map(ends, calls))) == (False, True)
        finally:
            shop.orders.may_finish.set()
    assert sorted(call.result().status_code for call in calls) == [200, 409]


NAME = "A first or last name that is copied to Flask-AppBuilder"
ADDRESS = "A mail address that is copied to Flask-AppBuilder"


def address(size):
    return "@example.org".rjust(size, "x")


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    """The product's first name, last name and address of a user at the limits, and of one past."""
    (name,), (most,), profiles = stated()[NAME], stated()[ADDRESS], []
    entries = [
        person(
            f"u{n}", displayName=f"{'a' * (name + n)} {'b' * (name + n)}", mail=address(most + n)
        )
        for n in (0, 1)
    ]
    with (
        OpenLDAP(entries) as ldap,
        contextlib.closing(Company(tmp_path_factory.mktemp("company"), ldap)) as company,
        AppBuilder(company.file, SETTINGS) as product,
    ):
        for user in ("u0", "u1"):
            with Visitor(product.url) as visitor:
                profiles.append(visitor.sign_in(user, at="/me/").json()["profile"])
    return profiles


@covers(NAME)
def test_copied_name(limit, copied):
    assert [profile[:2] for profile in copied] == [["a" * limit, "b" * limit]] * 2


@covers(ADDRESS)
def test_copied_address(limit, copied):
    assert (copied[0][2], copied[1][2].partition("@")[2]) == (address(limit), "email.notfound")


@wsgi_only
@covers("Layers of percent-encoding in a path")
def test_encoded_path(limit, site):
    # The server removes one more layer before the filter sees the path.
    visitor = site()
    statuses(lambda layers: visitor.get(f"/%{'25' * layers}61"), limit, 200, 302)


@covers("`--threads` of `loginmod serve`")
def test_threads(limit, tmp_path):
    def complaint(count):
        arguments = ["serve", "--threads", str(count), "-c", str(tmp_path / "missing.yaml")]
        return CliRunner().invoke(main, arguments).output

    assert "missing.yaml" in complaint(limit)
    assert "is not in the range" in complaint(limit + 1)
