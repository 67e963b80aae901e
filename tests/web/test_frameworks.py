import flask
import pytest
from fastapi import FastAPI

import loginmod.web
from loginmod.web.flask import require


@pytest.mark.parametrize(("kind", "file"), [("wsgi", "flask_site.py"), ("asgi", "fastapi_site.py")])
def test_the_example_prompts_admits_and_refuses(example, hosts, visitor, kind, file):
    hosts[kind].app = example(file)["app"]
    john, mary = visitor(hosts[kind].url), visitor(hosts[kind].url)
    assert john.sign_in(at="/drafts").json() == {"editor": "john"}
    assert "Hello, mary." in mary.sign_in("mary", at="/").text
    assert mary.get("/drafts").status_code == 403
    assert "Signed out" in john.submit(john.get("/" if kind == "wsgi" else "/logout")).text
    assert john.get("/drafts").status_code == 302


def test_a_helper_without_the_filter_admits_nobody():
    app = flask.Flask(__name__)
    app.get("/")(require()(lambda: "private"))
    assert app.test_client().get("/").status_code == 500


def test_a_decorator_without_brackets_is_an_error():
    with pytest.raises(TypeError, match=r"or require\(\)"):
        require(print)


@pytest.mark.filterwarnings("ignore:The `root_path` parameter is deprecated")
@pytest.mark.parametrize("wrapped", [True, False])
def test_fastapis_own_root_path_is_no_way_in(stack, hosts, visitor, wrapped):
    security = stack("password", web={"constraints": [{"path": "/private"}]})
    hosts["asgi"].app = app = FastAPI(root_path="/api")
    app.get("/private")(lambda: "private")
    if wrapped:
        hosts["asgi"].app = loginmod.web.ASGIMiddleware(app, security)
    else:
        app.add_middleware(loginmod.web.ASGIMiddleware, security=security)
    john = visitor(hosts["asgi"].url)
    assert [john.get(path).status_code for path in ("/private", "/api/private")] == [302, 302]
    assert john.sign_in(at="/api/private").json() == "private"
