"""An application in both dialects, and a visitor."""

import html
import json
import re
from urllib.parse import urljoin

import httpx
import pytest

import loginmod

#: For what does not depend on the kind of server.
wsgi_only = pytest.mark.parametrize("host", ["wsgi"], indirect=True)

PRIVATE = [{"path": "/private/*"}]
REMEMBERING = ["password", "remember-me"]
OPTIONAL_APP = {"module": "totp", "options": {"allow_unenrolled": True}}
ACCOUNT_CHAIN = ("form", "remember-me", "basic", "api-token", "account")


def _answer(path, body, user):
    """The status, the headers and the chunks. A chunk is made when it is asked for."""
    if path.endswith("/crash"):
        raise RuntimeError("the application crashed")
    status = 401 if "/demand" in path else 200
    headers = [("Content-Type", "application/json"), ("Cache-Control", "public")]
    if path.endswith("/bearer"):
        headers.append(("WWW-Authenticate", "Bearer"))

    def chunks():
        yield b" "
        session = loginmod.current_session()
        seen = {
            "user": user,
            "current": session and session.identity.user_id,
            "roles": session and sorted(session.identity.roles),
            "attributes": session and dict(session.identity.attributes),
            "csrf": loginmod.web.csrf_token(),
            "path": path,
            "body": len(body),
        }
        yield json.dumps(seen).encode()

    return status, headers, chunks()


def wsgi(environ, start_response):
    body = environ["wsgi.input"].read()
    status, headers, chunks = _answer(environ["PATH_INFO"], body, environ.get("REMOTE_USER"))
    start_response(f"{status} Status", headers)
    return chunks


async def asgi(scope, receive, send):
    session, body = scope["loginmod.session"], b""
    user = session.identity.user_id if session and not session.anonymous else None
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        await send({"type": "websocket.send", "text": str(user)})
        return await send({"type": "websocket.close"})
    while (message := await receive()).get("more_body"):
        body += message["body"]
    status, headers, chunks = _answer(scope["path"], body + message.get("body", b""), user)
    headers = [(name.encode(), value.encode()) for name, value in headers]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    for chunk in chunks:
        await send({"type": "http.response.body", "body": chunk, "more_body": True})
    await send({"type": "http.response.body"})


def form_of(page, containing=""):
    """The action and the hidden fields of a page's first form that contains this text."""
    form = next(
        (f for f in re.finditer(r"(?s)<form.*?</form>", page.text) if containing in f[0]), None
    )
    assert form, (page.status_code, page.text[-1500:])

    def attribute(tag, name):
        found = re.search(rf"""\b{name}=(["'])(.*?)\1""", tag, re.DOTALL)
        return html.unescape(found[2]) if found else ""

    inputs = [t for t in re.findall(r"<input[^>]*>", form[0]) if attribute(t, "type") == "hidden"]
    action = urljoin(str(page.url), attribute(re.match(r"<[^>]*>", form[0])[0], "action"))
    return action, {attribute(tag, "name"): attribute(tag, "value") for tag in inputs}


def alert(page):
    """The error that a page shows, or None."""
    found = re.search(r'id="error" role="alert">(.*?)</p>', page.text)
    return found and html.unescape(found[1])


def set_cookies(response):
    return {line.partition("=")[0]: line for line in response.headers.get_list("set-cookie")}


class Visitor(httpx.Client):
    """Keeps cookies. Only `open` and `submit` follow redirects."""

    def __init__(self, url, verify=False, **more):
        super().__init__(base_url=url, trust_env=False, timeout=30, verify=verify, **more)

    def open(self, url, **more):
        return self.get(url, follow_redirects=True, **more)

    def spelt(self, target, **more):
        """Ask for exactly these characters."""
        return self.get("/", extensions={"target": target.encode()}, **more)

    def submit(self, page, follow=True, headers=None, button="", **fields):
        action, given = form_of(page, button)
        return self.post(action, data=given | fields, follow_redirects=follow, headers=headers)

    def twin(self):
        """Another visitor with these cookies. What it receives never reaches this one."""
        return self.another(cookies=httpx.Cookies(dict(self.cookies)))

    def click_twice(self, page, **fields):
        """As a browser does: the first response is thrown away, cookies included."""
        self.twin().submit(page, follow=False, **fields)
        return self.submit(page, **fields)

    def sign_in(self, username="john", password="secret", at="/login", **more):
        return self.submit(self.open(at), username=username, password=password, **more)

    def sign_out(self, **more):
        return self.submit(self.get("/logout"), **more)

    def who(self, path="/", **more):
        return self.get(path, **more).json()["user"]

    def restart(self):
        """As when the browser is closed."""
        self.cookies.jar.clear_session_cookies()


def refused(response):
    """The status of the page on which a provider's login failed."""
    assert "Try again" in response.text, response.text[-600:]
    assert "loginmod_session" not in set_cookies(response)
    return response.status_code


def bearer(token):
    return {"Authorization": f"Bearer {token}"}
