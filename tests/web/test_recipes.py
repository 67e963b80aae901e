"""Each recipe of the manual, as it is printed, against a stand-in service on loopback."""

import json
import re
import secrets
import socketserver
import sys
import threading
import time

import flask
import pytest
import yaml
from click.testing import CliRunner

import loginmod
from loginmod.cli import main
from loginmod.testing import MemoryDirectory, check_module
from tests.examples import documented, furnish
from tests.passwords import LOCAL, NEW, question
from tests.provisioning import Legacy
from tests.support import ROOT, code, outcome, typed
from tests.web.sites import alert

PAGE = (ROOT / "docs" / "recipes.md").read_text()
FILES = re.findall(r"(?m)^# (\w+\.(?:py|yaml))$", PAGE)
WITH_MAIL = {
    "local": {
        "type": "loginmod.testing:MemoryDirectory",
        "users": {"john": {"password": "secret", "attributes": {"mail": "john@example.org"}}},
    }
}


def service():
    """The password check, the push service and the other site's prompt."""
    app = flask.Flask(__name__)
    request, codes = flask.request, {}
    app.pushes, app.status = [], lambda: "pending"

    @app.post("/check")
    def check():
        is_right = (request.json["username"].lower(), request.json["password"]) == (
            "john",
            "secret",
        )
        return {"name": "john", "groups": ["staff"]} if is_right else ({}, 401)

    app.get("/phones", endpoint="phones")(lambda: ["phone"] * (request.args["user"] == "john"))
    app.get("/pushes/<id>", endpoint="status")(lambda id: {"status": app.status()})

    @app.post("/pushes")
    def push():
        app.pushes.append(request.json)
        return {"id": len(app.pushes)}

    @app.route("/prompt", methods=["GET", "POST"])
    def prompt():
        if request.method == "GET":
            return '<form method="post"><button name="answer" value="yes">Approve</button></form>'
        back, is_approved = request.args["redirect_uri"], request.form.get("answer") == "yes"
        codes[given := secrets.token_hex(8), back] = request.args["user"], is_approved
        return flask.redirect(f"{back}&code={given}", 303)

    @app.post("/result")
    def result():
        assert request.authorization.token == "x" * 40
        found = codes.pop((request.form["code"], request.form["redirect_uri"]), None)
        return {"user": found[0], "approved": found[1]} if found else ({}, 400)

    return app


class Smtp(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.lower().startswith(b"data"):
                self.wfile.write(b"354 go on\r\n")
                self.server.mails.append(b"".join(iter(self.rfile.readline, b".\r\n")).decode())
            self.wfile.write(b"221 bye\r\n" if line.lower().startswith(b"quit") else b"250 ok\r\n")


@pytest.fixture
def smtp():
    with socketserver.TCPServer(("127.0.0.1", 0), Smtp) as server:
        server.mails = []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def recipe(stand_in, tmp_path, monkeypatch):
    """Save a recipe's file, and return its stack with the stand-in's address."""
    stand_in.app = service()
    furnish(PAGE, tmp_path, monkeypatch)
    monkeypatch.syspath_prepend(tmp_path)

    def recipe(name, *replacements):
        (tmp_path / f"{name}.py").write_text(documented("recipes.md", f"{name}.py"))
        text = re.search(r"(?s)```yaml\n(.*?)```", PAGE.partition(f"# {name}.py")[2])[1]
        text = re.sub(r"https://\w+\.example\.org", stand_in.url, text)
        return yaml.safe_load(text.replace(*replacements) if replacements else text)

    yield recipe
    for name in FILES:
        sys.modules.pop(name.partition(".")[0], None)


def test_there_are_five_of_under_40_lines():
    assert [documented("recipes.md", name).count("\n") < 40 for name in FILES] == [True] * 5


def test_a_password_that_a_service_checks(recipe, site, stand_in):
    modules = recipe("http_password")
    john = site("form", "basic", modules=modules, directories=LOCAL)
    assert john.sign_in(password="wrong").status_code == 401
    assert john.sign_in("JOHN").json()["roles"] == ["staff"]
    check_module(modules[0]["module"], modules[0]["options"], credentials=typed())
    john.security.users().set_enabled("john", False)
    assert john.get("/private/x", auth=("john", "secret")).status_code == 401
    stand_in.app = flask.Response(status=503)
    assert john.sign_in().status_code == 503


def test_a_mailed_code(recipe, site, smtp):
    modules = recipe("mailed_code", "localhost:25", f"127.0.0.1:{smtp.server_address[1]}")
    john = site(modules=modules, directories=WITH_MAIL)

    def mailed(_=None):
        return re.search(r"\d{8}", smtp.mails[-1])[0]

    page = john.submit(john.sign_in(), code="0")
    assert (alert(page), len(smtp.mails)) == ("That code is wrong. Try again.", 1)
    assert "To: john@example.org" in smtp.mails[0]
    assert john.submit(page, code=mailed()).json()["user"] == "john"
    assert john.sign_in().json()["user"] == "john"
    for _ in range(20):
        john.another().sign_in()
    assert len(smtp.mails) == 11
    (people := MemoryDirectory()).add("john", attributes={"mail": "john@example.org"})
    check_module(*modules[1].values(), directory=people, callback_handler=mailed)


def test_a_push(recipe, site, stand_in, tmp_path, monkeypatch):
    modules, app = recipe("push"), stand_in.app
    john = site(modules=modules, directories=LOCAL)
    john.security.users().add("john", "secret")
    page = john.sign_in()
    assert f"Enter {app.pushes[0]['number']} on" in page.text
    app.status = lambda: "approved"
    assert john.open("/login/code").json()["user"] == "john"
    monkeypatch.setattr(time, "sleep", lambda _: None)
    app.status = iter(["pending", "pending", "approved"]).__next__
    command = ["login", "john", "--password-stdin", "-c", str(tmp_path / "security.yaml")]
    output = CliRunner().invoke(main, command, "secret\n").output
    assert re.match(r"Enter \d\d on your phone\nlogged in as john", output)
    assert len(app.pushes) == 2
    answered = set()
    app.status = lambda: "approved" if len(app.pushes) in answered else "pending"
    push = modules[1]["one_of"][0]
    check_module(*push.values(), callback_handler=lambda _: answered.add(len(app.pushes)))


def test_a_push_in_a_browser_without_scripts(recipe, site, stand_in, host, chromium):
    john = site(modules=recipe("push"), directories=LOCAL)
    john.security.users().add("john", "secret")
    page = signed_in(chromium, host)
    page.get_by_text("on your phone").wait_for()
    stand_in.app.status = lambda: "approved"
    page.wait_for_url("**/private/x")


def signed_in(chromium, host):
    page = chromium.new_context(java_script_enabled=False).new_page()
    page.goto(f"{host.url}/private/x")
    page.fill("[name=username]", "john")
    page.fill("[name=password]", "secret")
    page.keyboard.press("Enter")
    return page


def test_a_factor_at_another_site(recipe, site, host):
    john = site(modules=recipe("prompt"), public_url=host.url)
    for answer, status in (("no", 401), ("yes", 200)):
        prompt = john.sign_in(at="/private/x")
        page = john.post(prompt.url, data={"answer": answer}, follow_redirects=True)
        assert page.status_code == status
    assert page.json()["path"] == "/private/x"


def test_another_site_in_a_browser(recipe, site, host, stand_in, chromium):
    # With another host name, the return is a cross-site navigation.
    modules = recipe("prompt", "127.0.0.1", "localhost")
    site(modules=modules, public_url=host.url)
    page = signed_in(chromium, host)
    page.get_by_text("Approve").click()
    page.wait_for_url("**/private/x")
    assert json.loads(page.inner_text("pre"))["user"] == "john"


def test_moving_off_a_legacy_table(recipe, tmp_path, clock):
    old, secret = Legacy(tmp_path, "OLD_DB_URL"), "JBSWY3DPEHPK3PXP"
    old.run("CREATE TABLE teams AS SELECT name AS member, team FROM members")
    (file := tmp_path / "moving.yaml").write_text(documented("recipes.md", "moving.yaml"))
    (apps := tmp_path / "apps.csv").write_text(f"user,secret\njohn,{secret}\n")
    assert CliRunner().invoke(main, ["totp", "import", str(apps), "-c", str(file)]).exit_code == 0
    assert loginmod.check(file).findings == []
    with loginmod.load(file) as security:
        manager = loginmod.AuthenticationManager(security, "portal")
        session = manager.resume(question(manager).ticket, {"code": code(secret)})
        security.passwords().change(session, "secret", NEW)
        clock(30)
        assert outcome(manager.login, typed(code=code(secret))) == "BadCredentialsError"
        assert manager.login(typed("john", NEW, code(secret))).identity.roles == {"staff"}
