"""Questions that the user answers somewhere else: on another device, or at another site.

Such an answer cannot be retried, so if the module refuses it, the module has failed.
"""

import string
import time
from typing import TYPE_CHECKING, NamedTuple, NoReturn
from urllib.parse import quote, urlsplit

from loginmod.contracts.store import digest
from loginmod.engine.conversation import Turn, unused_code
from loginmod.engine.flags import Outcome
from loginmod.model.callbacks import RedirectLink, WaitNotice
from loginmod.model.errors import (
    AccessDeniedError,
    DirectoryUnavailableError,
    InputRequiredError,
)
from loginmod.model.phrases import phrase
from loginmod.model.question import Question

if TYPE_CHECKING:
    from loginmod.engine.state import LoginState

MAX_POLL_SECONDS, MAX_POLLS, MAX_URL = 60, 1000, 8192
#: The key, in `LoginState.policy_data`, of the URL at which this login takes a browser back.
RETURN_ADDRESS = "return_address"
#: The parameter of `return_url` that ties a return to its login.
_RETURN_PARAMETER = "_login"
_POLLS = "polls"
_REDIRECT_TITLE = phrase("Confirm that it is you")


class Elsewhere(NamedTuple):
    """The implementation of `LoginModule.wait`, `redirect` and `return_url`."""

    login: "LoginState"

    def wait(self, title: str, seconds: float) -> NoReturn:
        if not (isinstance(seconds, int | float) and 0 <= seconds <= MAX_POLL_SECONDS):
            raise ValueError(f"wait() takes from 0 to {MAX_POLL_SECONDS} seconds between two polls")
        question = Question(title, {}, poll_after=seconds)
        with self.login.conversation.asking("wait") as turn:
            turn.step.false_fails = True
            if turn.is_poll:
                self._count_poll()
            else:
                turn.before_asking(question)
            turn.wait, turn.is_waiting = question, True
            raise self.login.conversation.unanswered(question)

    def _count_poll(self) -> None:
        polls = self.login.policy_data[_POLLS] = self.login.policy_data.get(_POLLS, 0) + 1
        if polls > MAX_POLLS:
            raise AccessDeniedError(reason=f"the login is over the limit of {MAX_POLLS:,} polls")

    def redirect(self, url: str) -> dict[str, str]:
        question, conversation = (
            Question(_REDIRECT_TITLE, {}, redirect_url=_checked(url)),
            self.login.conversation,
        )
        with conversation.asking("redirect") as turn:
            turn.step.false_fails = True
            if (reply := turn.earlier_reply(question)) is None:
                turn.before_asking(question)
                if (query := self._from_handler(question)) is None:
                    raise conversation.unanswered(question)
                reply = conversation.add_reply(turn.step, question, query)
            turn.deliver(reply)
            return dict(reply.answers)

    def _from_handler(self, question: Question) -> dict[str, str] | None:
        """Only the test kit has a handler and a return address. The handler acts as the browser."""
        handler = self.login.conversation.handler
        if handler is None or RETURN_ADDRESS not in self.login.policy_data:
            return None
        return question.read_return(handler(link_of(question)))

    @property
    def return_url(self) -> str:
        if address := self.login.policy_data.get(RETURN_ADDRESS):
            mark = return_mark(self.login.login_id, self.login.position)
            return f"{address}?{_RETURN_PARAMETER}={mark}"
        reason = "return_url needs web.public_url, and a login that a browser began there"
        if self.login.conversation.can_pause:
            raise DirectoryUnavailableError(reason)
        raise InputRequiredError("the user must be sent to another site", reason=reason)


def sleep_until_poll(turn: Turn, outcome: Outcome) -> bool:
    """Wait in this thread, for a login that has a callback handler and cannot pause.

    Return True if the module is to be called again, and False if its question stays unanswered.
    """
    login, conversation, question = turn.login, turn.login.conversation, turn.wait
    if question is None or conversation.can_pause or conversation.handler is None:
        return False
    is_outage = turn.is_poll and not turn.error and isinstance(outcome, DirectoryUnavailableError)
    if not (is_outage or turn.is_waiting):
        return False
    if unused_code(login) and login.alternatives_to(turn.step):
        # The user has sent a code, and so means to use one of their other factors.
        return False
    longest_wait, longest_sleep = conversation.wait_limits
    if turn.waits_until is None:
        turn.waits_until = time.time() + longest_wait
        conversation.handler(WaitNotice(question.title))
    if (left := turn.waits_until - time.time()) <= 0:
        return False
    # Stay under the limit of polls, however few seconds the module asks for.
    seconds = max(question.poll_after or 0, 1.5 * longest_wait / MAX_POLLS)
    time.sleep(min(seconds, left, longest_sleep))
    turn.after_wait()
    return True


def link_of(question: Question) -> RedirectLink:
    return RedirectLink(question.title, question.redirect_url or "", "link")


def _checked(url: str) -> str:
    parts = urlsplit(url) if isinstance(url, str) and url.isprintable() else None
    if not (parts and parts.scheme in ("http", "https") and parts.hostname):
        raise ValueError("redirect() takes a URL that starts with https:// or http://")
    url = quote(parts.scheme + url.strip()[len(parts.scheme) :], safe=string.punctuation)
    if len(url) > MAX_URL:
        raise ValueError(f"the URL of redirect() is over the limit of {MAX_URL:,} characters")
    return url


def return_mark(login_id: str, position: int) -> str:
    """Return the value that ties a browser's return to one module of one login."""
    return digest("return", login_id, str(position))[:32]
