"""Making forms safe to submit twice: the second submission gets the first one's response.

After a double click the browser throws the first response away, cookies included, and shows the
second. So the filter keeps each response for a moment, and sends it again for the same submission:
the same fields, posted to the same address by the same browser.

A user may also mean to send the same fields again. Two things tell that from a repeat:

- A form with an id from `form_ids`, which is new on each page, is acted on once.
- The cookie `page` changes with each form and each refusal that reaches the browser. A form without
  an id is new once that cookie has changed, and so is a form that was refused.
"""

import base64
import contextlib
import secrets
import time
from collections.abc import Callable
from typing import Any

import attrs

from loginmod.checks.waiting import Wait
from loginmod.contracts.store import MAX_RECORD, SUBMISSION_KIND, Record, digest
from loginmod.formats.sealing import seal, unseal
from loginmod.manager import upkeep
from loginmod.model.errors import StoreUnavailableError
from loginmod.model.phrases import phrase
from loginmod.pausing.pauses import CLAIM_SECONDS
from loginmod.web.filter import csrf, form_ids, trust
from loginmod.web.filter.site_visit import (
    PAGE_COOKIE,
    POLLS,
    RETURNS,
    SESSION_COOKIE,
    STEP,
    SiteVisit,
)
from loginmod.web.http.cookies import cookie_of_entry
from loginmod.web.http.messages import Response

#: Seconds for which a response is sent again.
REPEAT_SECONDS = 30
#: Seconds for which a repeat waits for the first request to finish.
WAIT_SECONDS = 20
#: Seconds for which reloading the result of a form does not send that form again.
DONE_SECONDS = 7 * 86400
_MAX_SEALED = MAX_RECORD - 1000
_DONE_KIND = "submitted-v1"
_TICKET_COOKIE = cookie_of_entry(STEP)
#: The cookies that say whose request it is. A repeat has them as they were before the first
#: request, or as its response left them.
_IDENTIFYING = SESSION_COOKIE, _TICKET_COOKIE

Handler = Callable[[SiteVisit], Response | None]


def handle_once(visit: SiteVisit, handle: Handler) -> Response | None:
    """Return `handle(visit)`, unless the request repeats a submission."""
    if not (browser := _browser_of(visit)):
        return handle(visit)
    submission = _Submission(visit, browser)
    try:
        if earlier := submission.claim():
            return earlier
    except StoreUnavailableError as error:
        visit.log_refusal(error)
        visit.session, visit.error = None, error
        return handle(visit)
    response = None
    try:
        response = handle(visit)
    finally:
        # The next poll is the same request again, and must be acted on.
        submission.finish(None if visit.still_waits else response)
    return response


def forget(visit: SiteVisit) -> None:
    """At logout, discard the responses that are kept for this browser, and end their sessions."""
    realm, names = visit.site.realm, (csrf.COOKIE, *_IDENTIFYING)

    def invalidated(record: Record | None) -> Record | None:
        # Keep the claim of a running request, or a repeat would run at the same time. Changing
        # the claim stops that request from storing its response.
        is_running = record and "claim" in record.data
        return attrs.evolve(record, data={"claim": ""}) if record and is_running else None

    for browser in filter(None, map(visit.cookies.get, names)):
        keys = set(realm.store.keys(SUBMISSION_KIND, _owner(visit, browser)))
        for key in keys - {visit.submission_key}:
            record = realm.store.update(SUBMISSION_KIND, key, invalidated)
            if record and (started := record.data.get("started")):
                realm.end(started, "logout")


def _browser_of(visit: SiteVisit) -> str | None:
    """Return a secret that only the sender has, or None if the request is not a submission."""
    request, site = visit.request, visit.site
    if (
        not (visit.takes_cookies and site.owner(request))
        or visit.error
        or request.size_error_status()
    ):
        return None
    is_for_question = site.without_prefix(request.path) == site.options.code_path
    if request.method != "POST":
        # The user may reload while the poll or the return that finishes the login is running.
        is_answer = is_for_question and request.method == "GET" and _resume_markers(visit)
        return visit.cookies.get(_TICKET_COOKIE) if is_answer else None
    if request.posts_json:
        return visit.cookies.get(_TICKET_COOKIE) if is_for_question and visit.may_post() else None
    if not (request.navigates and csrf.is_from_this_site(request, site)):
        return None
    return _token_of_applications_logout(visit) or csrf.verified_secret(
        request, visit.cookies, site
    )


def _resume_markers(visit: SiteVisit) -> set[str]:
    return visit.context.get(STEP).keys() & {POLLS, RETURNS}


def _token_of_applications_logout(visit: SiteVisit) -> str | None:
    """Return the CSRF token if the request comes from the application's own logout form.

    That token is made from the session's cookie, which a second click may no longer have. So the
    token itself identifies the browser. It also serves as the form's id, since a session ends once.
    """
    request, site = visit.request, visit.site
    token, own = request.form.get(csrf.FIELD), csrf.token_of(visit.cookies.get(csrf.COOKIE) or "")
    return (
        token
        if site.without_prefix(request.path) == site.options.logout_path and token != own
        else None
    )


def _owner(visit: SiteVisit, browser: str) -> str:
    return digest(visit.site.realm.domain.name, browser)


class _Submission:
    def __init__(self, visit: SiteVisit, browser: str) -> None:
        self._visit, self._store = visit, visit.site.realm.store
        request, self._page = visit.request, visit.cookies.get(PAGE_COOKIE)
        self._has_id = bool(
            request.form.get(form_ids.FIELD) or _token_of_applications_logout(visit)
        )
        self._is_from_our_page = browser == visit.cookies.get(csrf.COOKIE)
        self._owner = _owner(visit, browser)
        # A browser picks a new boundary each time that it sends a multipart form.
        boundary = request.header("content-type").partition("boundary=")[2].strip('" ')
        body = (request.body or b"").decode("latin-1").replace(boundary, "")
        sent = request.path, request.query_string, request.header("authorization"), body
        #: Seals the response. The store has only its hash, and so neither a password nor a token.
        self._secret = digest("seal", browser, "" if self._has_id else self._page or "", *sent)
        self._key = digest(self._owner, self._secret)
        self._claim = self._record({"claim": secrets.token_hex(8)}, CLAIM_SECONDS)

    def _record(self, data: dict[str, Any], seconds: float) -> Record:
        return Record(data, time.time() + seconds, self._owner, spare=True)

    def claim(self) -> Response | None:
        """Reserve the submission for this request, or return the response to a repeat."""
        with Wait(self._key, time.monotonic() + WAIT_SECONDS, longest_pause=0.2) as wait:
            return self._claim_within(wait)

    def _claim_within(self, wait: Wait) -> Response | None:
        # A return from another site works once. A reload gets the same response only if it
        # arrives while the first request is still running.
        may_repeat = self._visit.request.method == "POST" or RETURNS not in _resume_markers(
            self._visit
        )
        while True:
            text = self._store.read(SUBMISSION_KIND, self._key)
            data = Record.decode(text).data if text else {}
            if "claim" in data:
                may_repeat = True
            elif may_repeat and (response := self._replay(data)):
                return response
            elif self._store.read(_DONE_KIND, self._key):
                return self._notice(
                    phrase("Done already"),
                    phrase("This form was sent before, and has not been acted on again."),
                    onward=self._visit.own_url,
                )
            elif self._store.swap(SUBMISSION_KIND, self._key, text, self._claim):
                self._visit.submission_key = self._key
                return None
            if not wait.sleep():
                break
        return self._notice(
            phrase("Still working"),
            phrase("This form is still being dealt with. Reload this page in a moment."),
        )

    def _notice(self, heading: str, text: str, **values: object) -> Response:
        visit = self._visit
        if visit.request.wants_json:
            return visit.problem(409, text)
        return visit.page("message.html", 409, heading=heading, text=text, user=None, **values)

    def _replay(self, data: dict[str, Any]) -> Response | None:
        visit, realm = self._visit, self._visit.site.realm
        outcome = unseal(self._secret, data.get("sealed")) if data else None
        if outcome is None or [*map(visit.cookies.get, _IDENTIFYING)] not in outcome["senders"]:
            return None
        # After a refusal that has used up its ticket, there is nothing to try again.
        (_, ticket_before), (_, ticket_after), *_ = outcome["senders"]
        may_retry = outcome["status"] >= 400 and ticket_before == ticket_after
        if may_retry and outcome["page"] != self._page:
            return None
        session = None
        if outcome["session"]:
            found = realm.find(outcome["session"])
            if (session := found and upkeep.rechecked(realm, found)) is None:
                return None
        visit.session, visit.has_signed_out = session, outcome["has_signed_out"]
        if trust.is_declined(visit):
            # The user declined while the poll that earned the trust was running.
            outcome["cookies"].pop(trust.COOKIE, None)
        visit.cookies.changes = outcome["cookies"]
        visit.repeats_login = bool(session and SESSION_COOKIE in visit.cookies.changes)
        visit.headers = [(name, value) for name, value in outcome["more_headers"]]
        headers = [(name, value) for name, value in outcome["headers"]]
        return Response(outcome["status"], base64.b64decode(outcome["body"]), headers)

    def finish(self, response: Response | None) -> None:
        """Replace the claim with the response. The user gets the response even if that fails."""
        visit, kept = self._visit, None
        if response:
            # The application's own pages do not change the cookie `page`, so this response must.
            if response.status >= 400 or not self._is_from_our_page:
                visit.note_new_page()
            data = {"sealed": seal(self._secret, self._outcome(response))}
            if visit.session and visit.has_logged_in:
                data["started"] = visit.session.key
            kept = self._record(data, REPEAT_SECONDS) if len(data["sealed"]) < _MAX_SEALED else None
        if response and self._would_be_reloaded(response):
            with contextlib.suppress(StoreUnavailableError):
                done = Record({}, time.time() + DONE_SECONDS, spare=True)
                self._store.put(_DONE_KIND, self._key, done)
        with contextlib.suppress(StoreUnavailableError):
            self._store.swap(SUBMISSION_KIND, self._key, self._claim.encode(), kept)

    def _would_be_reloaded(self, response: Response) -> bool:
        """True if the response is a page whose reload would repeat this very submission."""
        is_result = response.status < 300 and not self._visit.changed_nothing
        return is_result and (self._has_id or PAGE_COOKIE not in self._visit.cookies.changes)

    def _session_needed(self) -> str | None:
        """Return the id of the session that must still be live for the response to be repeated."""
        visit, session = self._visit, self._visit.session
        if session is None or not visit.signed_in:
            return None
        if visit.has_logged_in or visit.shows_secret:
            return session.id
        # The form itself may have ended the session, as a password link does.
        with contextlib.suppress(StoreUnavailableError):
            if not visit.site.realm.sessions.get(session.key):
                return None
        return session.id

    def _outcome(self, response: Response) -> dict[str, Any]:
        visit, cookies = self._visit, self._visit.cookies
        senders = [[*map(cookies.get, _IDENTIFYING)], [*map(cookies.latest, _IDENTIFYING)]]
        if visit.has_logged_in:
            # In a step-up, any other request between the clicks drops the old session's cookie.
            senders.append([None, cookies.get(_TICKET_COOKIE)])
        return {
            "senders": senders,
            "page": self._page,
            "session": self._session_needed(),
            "has_signed_out": visit.has_signed_out,
            "cookies": cookies.changes,
            "more_headers": visit.headers,
            "status": response.status,
            "headers": response.headers,
            "body": base64.b64encode(response.body).decode(),
        }
