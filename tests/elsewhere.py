"""Factors that are answered on a phone or at another site, for tests in one process."""

import secrets
from urllib.parse import parse_qsl, urlencode, urlsplit

import loginmod

PUSH, PROMPT = "tests.elsewhere:Push", "tests.elsewhere:Prompt"


class Phone:
    """A push service. `answer` is a status, an exception, or a function that returns either."""

    def __init__(self):
        self.sent, self.polls, self.answer = 0, 0, "pending"
        #: The other site's unused codes, and whose each is.
        self.codes = {}

    def status(self):
        self.polls += 1
        answer = self.answer() if callable(self.answer) else self.answer
        if isinstance(answer, Exception):
            raise answer
        return answer

    def approve_at(self, url, user=None):
        """The URL to which the other site sends back a browser that came to this one."""
        asked, code = dict(parse_qsl(urlsplit(url).query)), secrets.token_hex(8)
        self.codes[code] = user or asked["user"]
        return f"{asked['back']}&{urlencode({'code': code})}"


phone = Phone()


class Push(loginmod.SecondFactor):
    is_sent = False

    @classmethod
    def is_enrolled(cls, options, user):
        return True

    def verify(self, user):
        if not self.is_sent and self.can_challenge:
            self.is_sent = True
            phone.sent += 1
        if (status := phone.status()) == "pending":
            self.wait("Approve on your <phone>", seconds=float(self.options.get("seconds", 0)))
        return status == "approved"


class Prompt(loginmod.SecondFactor):
    @classmethod
    def is_enrolled(cls, options, user):
        return True

    def verify(self, user):
        back = self.options.get("back") or self.return_url
        query = self.redirect(
            f"https://other.test/?{urlencode({'user': user.user_id, 'back': back})}"
        )
        phone.status()
        return phone.codes.get(query.get("code")) == user.user_id
