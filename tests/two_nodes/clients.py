"""The two ways to talk to the nodes: a program that calls the manager, and a browser.

Each method that takes part in a login returns the next `Question`, or None if there is none.
"""

import contextlib
import html
import re
from urllib.parse import parse_qs, urlsplit

import attrs

import loginmod
from tests.two_nodes.configurations import SITE
from tests.web.sites import Visitor, form_of

_KINDS = {
    "Your PIN": "pin",
    loginmod.CodeRequiredError.title: "app",
    "Approve push": "push",
    "Set up your authenticator app": "new app",
    "Save your recovery codes": "saving the codes",
    "Choose a new password": "new password",
    "Terms of use": "terms",
}


@attrs.frozen
class Question:
    kind: str
    #: All that it shows.
    text: str
    alternatives: list
    #: The ticket or the response with which to answer.
    handle: object
    #: Where the other site is to send the user back to.
    back: str | None = None

    @classmethod
    def of(cls, title, text, alternatives, handle, url=None):
        if url:
            back = parse_qs(urlsplit(url).query)["back"][0]
            return cls("redirect", text, alternatives, handle, back)
        [kind] = [kind for start, kind in _KINDS.items() if title.startswith(start)]
        return cls(kind, f"{title} {text}", alternatives, handle)


def app_secret_in(text):
    found = re.search(r"secret=([A-Z2-7]+)", text)
    return found and found[1]


def recovery_codes_in(text):
    return sorted(set(re.findall(r"\b\d{4}(?:-\d{4}){4}\b", text)))


class Client:
    """The attributes are the model's notes on what this client holds."""

    has_cookies = False

    def __init__(self, name, address, nodes, favourite, *, has_factors=True):
        self.name, self.address, self.nodes, self.favourite = name, address, nodes, favourite
        #: If false, it knows everybody's password, but has none of their devices.
        self.has_factors = has_factors
        self.attempt = self.question = self.session = self.remembered = self.new_app = None
        self.trusts, self.sent = [], []

    def __repr__(self):
        return self.name


class Program(Client):
    #: The latest `Session` and remember-me token. It keeps them even when they have ended.
    held = token = None
    #: The node that made that `Session`, which is lost when the node stops.
    held_by = None

    @property
    def client(self):
        return loginmod.Client(self.address)

    def _call(self, method, *arguments, **more):
        node = self.nodes.any()
        try:
            self.held, self.held_by = getattr(node.manager, method)(*arguments, **more), node
        except loginmod.InputRequiredError as error:
            text = " ".join(each.value for each in error.shown.values())
            known = error.title, text, list(error.alternatives), error.ticket, error.redirect_url
            return Question.of(*known) if error.ticket else None
        except loginmod.LoginError:
            return None
        self.token = self.held.remember_token or self.token
        return None

    def begin(self, name, password, attempt, code=None):
        credentials = loginmod.PasswordCredentials(name, password, code)
        more = {"remember": attempt.remember, "resumable": True}
        if not attempt.replaces:
            return self._call("login", credentials, self.client, **more)
        more["second_factor"] = attempt.demands_factor
        return self._call("step_up", self.held, credentials, self.client, **more)

    def come_back(self):
        credentials = loginmod.RememberMeCredentials(self.token)
        return self._call("login", credentials, self.client, resumable=True)

    def answer(self, question, answers):
        return self._call("resume", question.handle, answers)

    def choose(self, question, name):
        return self._call("resume", question.handle, {}, choose=name)

    def cancel(self, question):
        self.nodes.any().manager.cancel(question.handle)

    def sign_out(self):
        self.nodes.any().manager.logout(self.held)


class Browser(Client):
    has_cookies = True
    #: If true, the next form is sent twice, and the first response is thrown away.
    clicks_twice = False

    def __init__(self, *arguments, **more):
        super().__init__(*arguments, **more)
        self.http = self._visitor()

    def _visitor(self, **more):
        transport, headers = self.nodes.transport(self.address), {"Accept": "text/html"}
        hooks = {"response": [_check_status]}
        return Visitor(SITE, transport=transport, headers=headers, event_hooks=hooks, **more)

    def post(self, url, **body):
        if self.clicks_twice:
            self.clicks_twice = False
            self.http.cookies.jar.clear_expired_cookies()
            self._visitor(cookies=dict(self.http.cookies)).post(url, **body)
        return self.http.post(url, follow_redirects=True, **body)

    def submit(self, page, containing="", **fields):
        action, hidden = form_of(page, containing)
        return self.post(action, data=hidden | fields)

    def begin(self, name, password, attempt, code=None, *, page=None):
        """Sign in on this page of the login form or, without one, with JSON."""
        fields = {"username": name, "password": password}
        fields |= {"rememberme": "true"} if attempt.remember else {}
        if page:
            return question_in(self.submit(page, **fields))
        return question_in(self.post("/login", json=fields | ({"code": code} if code else {})))

    def answer(self, question, answers):
        if question.kind == "redirect":
            return question_in(self.http.open(f"{question.back}&code={answers['code']}"))
        if question.kind == "push" and not _is_json(question.handle):
            return question_in(self.http.open("/login/code"))
        return self._send(question.handle, "", answers)

    def choose(self, question, name):
        return self._send(question.handle, 'name="choose"', {"choose": name})

    def _send(self, page, containing, fields):
        if _is_json(page):
            return question_in(self.post(page.json()["action"], json=fields))
        return question_in(self.submit(page, containing, **fields))

    def cancel(self, question):
        link = re.search(r'href="([^"]*restart=[^"]*)"', self.http.get("/login/code").text)
        if link:
            self.http.get(html.unescape(link[1]))

    def sign_out(self):
        self.http.post("/logout", json={})

    def without_cookies(self, **more):
        """The identity that one request with Basic or a token gets, or None."""
        seen = session_in(self._visitor().get("/", **more))
        return seen and loginmod.Identity.from_json(seen["identity"])


def _check_status(response):
    assert response.status_code != 500, f"{response.request.url.path} crashed"


def _is_json(response):
    return "json" in response.headers.get("content-type", "")


def session_in(response):
    """The session with which the application answered, or None."""
    return response.json().get("session") if _is_json(response) else None


def question_in(response):
    text = response.text
    if response.url.host == "other.test":
        return Question.of("", "", [], response, str(response.url))
    if _is_json(response):
        with contextlib.suppress(KeyError):
            data = response.json()
            url = data.get("redirect_url")
            return Question.of(data["title"], text, data["alternatives"], response, url)
    elif "restart=" in text:
        title = re.search(r"<h1>(.*?)</h1>", text)[1]
        alternatives = re.findall(r'name="choose" value="(.*?)"', text)
        url = re.search(r'href="(https://other\.test[^"]*)"', text)
        return Question.of(title, text, alternatives, response, url and html.unescape(url[1]))
    return None
