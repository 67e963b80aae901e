import posixpath
import random
from urllib.parse import unquote

import pytest

import loginmod
from loginmod.web.http.patterns import PathPattern, normal_forms

RULES = [
    {"path": "/private/*", "exclude": "/private/open/*"},
    {"path": ["/private/admin/*", "*.bak"], "roles": ["administrators", "auditors"]},
    {"path": "/staff", "permissions": "*:/staff"},
]


@pytest.mark.parametrize(
    ("path", "statuses"),
    [
        ("/", (200, 200, 200)),
        ("/privateer", (200, 200, 200)),
        ("/private", (302, 200, 200)),
        ("/private/open/a.css", (200, 200, 200)),
        ("/private/admin", (302, 403, 200)),
        ("/private/open/db.bak", (302, 403, 200)),
        ("/staff/", (302, 200, 403)),
    ],
)
def test_every_matching_constraint_applies(site, path, statuses):
    nobody = site(constraints=RULES)
    john, mary = nobody.another(), nobody.another()
    john.sign_in()
    mary.sign_in("mary")
    assert tuple(visitor.get(path).status_code for visitor in (nobody, john, mary)) == statuses


SPELLINGS = [
    *("//private/x", "/private//x", "/./private/x", "/a/../private/x", "/a/%2e%2e/private"),
    *("/%70rivate/x", "/%2570rivate/x", "/%EF%BD%90rivate/x", "/PRIVATE/x", "/private%2Fx"),
    *("/private;v=1/x", "/a/..;/private", "/\\private\\x", "/private/.", "/private./x"),
    *("/private%20/x", "/private%00", "/private%3Fx", "/private%0A", "/private/OPEN/x"),
    *("/private/open/../x", "/private/open/%2e%2e/x", "/private/open%2F..%2Fx"),
    "http://other.example/private/x",
]


def test_no_spelling_slips_past(site):
    visitor = site(constraints=RULES[:1])
    assert [path for path in SPELLINGS if visitor.spelt(path).status_code not in (302, 400)] == []


def test_whatever_a_server_may_read_as_private_is_covered():
    pattern, generator, private = PathPattern.parse("/private/*"), random.Random(5), 0
    parts = [
        "/",
        "/",
        "/",
        "private",
        "%70rivate",
        "a",
        ".",
        "..",
        "%2e",
        "%2F",
        "%252F",
        "\\",
        ";",
    ]
    for _ in range(30_000):
        path = "/" + "".join(generator.choices(parts, k=generator.randint(1, 7)))
        for text in (path, unquote(path), unquote(unquote(path))):
            bare = "/".join(segment.partition(";")[0] for segment in text.split("/"))
            for form in (text, bare, text.replace("\\", "/")):
                if f"{posixpath.normpath('/' + form.lstrip('/'))}/".startswith("/private/"):
                    private += 1
                    assert pattern.covers(normal_forms(path)), path
    assert private > 1000


@pytest.mark.parametrize("pattern", ["/private/*", "/app/private/*"])
def test_a_mount_prefix_changes_nothing(site, host, pattern):
    visitor = site(constraints=[{"path": pattern}])
    inner = host.app

    def wsgi(environ, start_response):
        environ |= {"SCRIPT_NAME": "/app", "PATH_INFO": environ["PATH_INFO"][4:]}
        return inner(environ, start_response)

    host.app = (
        wsgi if host.kind == "wsgi" else lambda s, *rest: inner(s | {"root_path": "/app"}, *rest)
    )
    assert visitor.get("/app/private").headers["location"] == "/app/login?next=/app/private"
    assert visitor.sign_in(at="/app/private/x").url.path == "/app/private/x"


def test_a_prefix_that_the_proxy_takes_off_is_put_back(site):
    visitor = site(public_url="http://example.org/app/", constraints=[{"path": "/*"}])
    assert visitor.get("/app").headers["location"] == "/app/login?next=/app"
    assert visitor.get("/private").headers["location"] == "/app/login?next=/app/private"
    assert visitor.get("/app/private").headers["location"] == "/app/login?next=/app/private"


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"path": "private/*"}, "expected a path"),
        ({"path": "/private/.*"}, "only . is special"),
        ({"path": "/users/{id}"}, "only . is special"),
        ({"path": "/a", "roles": []}, "'roles' is empty"),
        ({"path": "/a", "role": "x"}, "did you mean 'roles'"),
        ({"roles": "x"}, "'path' is missing"),
    ],
)
def test_a_constraint_that_would_guard_nothing_does_not_load(stack, constraint, message):
    with pytest.raises(loginmod.ConfigError, match=message):
        stack("password", web={"constraints": [constraint]})
