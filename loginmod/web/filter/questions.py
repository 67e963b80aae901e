"""The page that asks a module's question, whichever plugin began the login."""

import contextlib
import hmac
import re
import time
from collections.abc import Mapping

from loginmod.contracts.credentials import RememberMeCredentials
from loginmod.contracts.store import digest
from loginmod.engine.domain import Domain
from loginmod.manager import old_pauses
from loginmod.manager.resumable import OpenQuestion, open_question, resume
from loginmod.manager.serving import within_login_limit
from loginmod.model.advice import advice_on, on_change, with_advice
from loginmod.model.errors import (
    BadCredentialsError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    SessionEndedError,
    StoreUnavailableError,
    WrongAnswerError,
)
from loginmod.model.question import CODE_QUESTION, Question
from loginmod.web.filter import json_api, signing_in, step_up, texts, trust
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site_visit import POLLS, STEP, SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import with_query

#: A hidden field that says which question a form answers. No module's field can have this name.
_ID_FIELD = "_question"
#: The query parameter that makes the login form say that the last login has expired.
EXPIRED = "expired"
#: The field with which a form or a script switches to one of the question's alternatives.
_CHOOSE_FIELD = "choose"
#: Seconds after which a waiting page tries again if the store is down.
_SECONDS_IN_OUTAGE = 5


class QuestionPage(BuiltInPlugin):
    serves_in_outage = True

    def failed(self, visit: Visit, error: LoginError) -> Response:
        visit, response = site_visit(visit), visit.refusal(_with_password_advice(visit, error))
        if isinstance(error, DirectoryUnavailableError) and POLLS in visit.context.get(STEP):
            visit.still_waits = True
            url = visit.url_with_target(visit.site.options.code_path)
            return response.with_header("Refresh", f"{_SECONDS_IN_OUTAGE}; url={url}")
        return response

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if visit.error:
            return self.failed(visit, visit.error)
        if response := json_api.refuse_bad_post(visit):
            return response
        trust.note_choice(visit)
        if not (ticket := signing_in.ticket_of(visit)):
            return _no_question(visit)
        realm = visit.site.realm
        old_pauses.convert(realm, ticket)
        if (asked := open_question(realm, ticket)) is None:
            return _no_question(visit)
        restart = visit.request.query.get("restart", "")
        if hmac.compare_digest(digest(restart), digest(_question_id(ticket))):
            return _start_again(visit, asked)
        page = _Page(visit, ticket, asked)
        if visit.request.method == "GET" and asked.question.is_wait:
            return _answer(visit, ticket, page, {})
        if visit.request.method == "GET" and (query := _return_from_other_site(visit, asked)):
            return _answer(visit, ticket, page, query)
        if visit.request.method != "POST":
            return page.show()
        # A tab that still shows an earlier question must not answer this one. A missing field is
        # accepted, because a site's own template may not include it.
        is_stale = visit.request.form.get(_ID_FIELD, _question_id(ticket)) != _question_id(ticket)
        if is_stale or not visit.may_post():
            return page.show(403, error=texts.STALE_FORM)
        choose = _choice(visit, asked.question)
        if asked.question.redirect_url and choose is None:
            # Only the return from the other site answers this question.
            return page.show()
        return _answer(visit, ticket, page, visit.request.form, choose)


def _choice(visit: SiteVisit, question: Question) -> str | None:
    choose = visit.request.form.get(_CHOOSE_FIELD) or None
    # It may be the answer to a module's own field of that name.
    is_answer = _CHOOSE_FIELD in question.fields and choose not in question.alternatives
    return None if is_answer else choose


def _return_from_other_site(visit: SiteVisit, asked: OpenQuestion) -> dict[str, str] | None:
    """Return the query if this request is the awaited return from another site, else None."""
    if not asked.question.redirect_url:
        return None
    try:
        query = asked.question.read_return(f"?{visit.request.query_string}") or {}
    except ValueError as error:
        raise BadCredentialsError(reason=f"the return from another site: {error}") from None
    # The mark may have any name, since a site that allows only fixed URLs returns it as `state`.
    if digest(asked.return_mark) not in map(digest, query.values()):
        return None
    visit.target = visit.safe_target(visit.context.get(STEP).get("target"))
    return query


def _answer(
    visit: SiteVisit,
    ticket: str,
    page: "_Page",
    answers: Mapping[str, str],
    choose: str | None = None,
) -> PluginResult:
    realm = visit.site.realm
    try:
        with within_login_limit(realm, page.asked.via, visit.client):
            session = resume(realm, ticket, answers, visit.client, choose=choose)
            signing_in.switch_to_session(visit, session)
    except SessionEndedError:
        # Keep the cookie: a concurrent request may just have stored the next ticket in it.
        return _no_question(visit)
    except LoginError as error:
        is_wrong = isinstance(error, WrongAnswerError)
        if isinstance(error, InputRequiredError) and error.ticket and not is_wrong:
            if error.ticket != ticket:
                return signing_in.send_to_question(
                    visit, error.ticket, error, was_chosen=bool(choose)
                )
            # The module is still waiting, perhaps under another title.
            asked = page.asked._replace(question=Question.asked_by(error))
            return _Page(visit, ticket, asked).show()
        visit.failed_name = page.asked.username or ""
        _with_password_advice(visit, error)
        # If the store fails now, the first error is still the one that says what was changed.
        with contextlib.suppress(StoreUnavailableError):
            if is_wrong or open_question(realm, ticket):
                return page.refuse(error)
            visit.context.drop(STEP)
        return visit.refusal(error)
    return None


def _with_password_advice(visit: Visit, error: LoginError) -> LoginError:
    """Tell the user that their password is unchanged, if an outage came before it was set.

    An outage during or after the change already has advice of its own.
    """
    is_plain_outage = advice_on(error) == DirectoryUnavailableError.public_message
    if is_plain_outage and "new_password" in visit.request.form:
        with_advice(error, on_change(made=False))
    return error


def _no_question(visit: SiteVisit) -> Response | None:
    """Say that the login has expired, or return None to go to a login or the visitor's target."""
    request = visit.request
    if request.posts_json:
        # A script must not take its answer for accepted.
        return visit.problem(401, texts.LOGIN_EXPIRED)
    ticket = signing_in.ticket_of(visit)
    had_question = request.method == "POST" or ticket
    # Another tab may have finished the login, and has then dropped the ticket.
    is_done = visit.signed_in and not (ticket or step_up.is_pending(visit))
    if is_done or not had_question or "restart" in request.query:
        return None
    if path := visit.site.form_path:
        return redirect(with_query(visit.url_with_target(path), **{EXPIRED: "1"}), 303)
    values = {"heading": texts.FAILED, "error": texts.LOGIN_EXPIRED, "user": None, "retry": True}
    return visit.page("message.html", 401, **values)


def _start_again(visit: SiteVisit, asked: OpenQuestion) -> Response:
    signing_in.abort_paused_login(visit)
    if asked.via == RememberMeCredentials.kind:
        # Revoke the remember-me token, or it would lead straight back to the same question.
        for plugin in visit.site.plugins:
            if RememberMeCredentials in plugin.gives:
                plugin.logout(visit, None)
    return redirect(visit.url_with_target(visit.site.options.dologin_path), 303)


class _Page:
    def __init__(self, visit: SiteVisit, ticket: str, asked: OpenQuestion) -> None:
        self._visit, self._ticket, self.asked = visit, ticket, asked
        self._template = "code.html" if asked.question == CODE_QUESTION else "question.html"
        if asked.question.is_answered_elsewhere:
            self._template = "elsewhere.html"

    def show(self, status: int = 200, **values: object) -> Response:
        visit, question = self._visit, self.asked.question
        visit.still_waits = question.is_answered_elsewhere
        if question.is_answered_elsewhere and visit.request.wants_json:
            return json_api.question(visit, question)
        return self._with_refresh(visit.page(self._template, status, **self._values({}), **values))

    def _with_refresh(self, page: Response) -> Response:
        if refresh := self._refresh():
            self._visit.still_waits = True
            # The page has this too, but a site's own `base.html` may leave its head out.
            return page if self._visit.request.wants_json else page.with_header("Refresh", refresh)
        return page

    def _trusted_until(self) -> str | None:
        if not (seconds := self.asked.trusts_browser_for) or trust.is_declined(self._visit):
            return None
        return self._visit.language.relative_time(time.time() + seconds + 1)

    def _refresh(self) -> str | None:
        visit, question = self._visit, self.asked.question
        url = visit.url_with_target(visit.site.options.code_path)
        return f"{json_api.whole_seconds(question)}; url={url}" if question.is_wait else None

    def refuse(self, error: LoginError) -> Response:
        values = self._values(dict(self._visit.request.form))
        page = self._with_refresh(self._visit.refusal(error, self._template, **values))
        if page.status == 401 and self._visit.request.posts_json:
            return json_api.question(self._visit, self.asked.question, advice_on(error))
        return page

    def _values(self, typed: dict[str, str]) -> dict[str, object]:
        visit, question = self._visit, self.asked.question
        path, language = visit.site.options.code_path, visit.language
        fields = [
            {
                "name": name,
                **json_api.describe(field, language),
                "value": "" if field.secret else typed.get(name, ""),
            }
            for name, field in question.fields.items()
        ]
        return {
            "heading": question.title,
            "fields": fields,
            "shown": [json_api.describe_shown(each, language) for each in question.shown.values()],
            "download": codes.value if (codes := question.shown.get("recovery_codes")) else None,
            "is_app_code": question == CODE_QUESTION,
            "alternatives": [
                {"name": name, "label": language.translate(_label(visit.site.realm.domain, name))}
                for name in question.alternatives
            ],
            "trusted_until": self._trusted_until(),
            "refresh": self._refresh(),
            "onward": question.redirect_url or visit.url_with_target(path),
            "account": self.asked.username,
            "action": visit.url(path),
            "question_mark": _question_id(self._ticket),
            "login_url": with_query(
                visit.url(path), next=visit.target, restart=_question_id(self._ticket)
            ),
        }


def _label(domain: Domain, name: str) -> str:
    """Return what a user calls a second factor. The class `MailedCode` gives "Mailed code"."""
    module = next(entry.acting.module for entry in domain.entries if entry.name == name)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", module.__name__).capitalize()
    return str(getattr(module, "label", "") or words)


def _question_id(ticket: str) -> str:
    """Return an id for the question, to use in pages and links.

    Other people cannot guess the id, and unlike the ticket it cannot resume the login.
    """
    return digest("question", ticket)[:24]
