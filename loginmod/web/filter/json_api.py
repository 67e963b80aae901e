"""The JSON responses of the filter's own paths, for scripts."""

import math

from loginmod.formats import qr
from loginmod.model.callbacks import (
    Callback,
    ChoiceCallback,
    CodeCallback,
    ConfirmationCallback,
    DisplayCallback,
    PasskeyCallback,
)
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.question import Question
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.json_bodies import problem
from loginmod.web.http.messages import Response, json_response
from loginmod.web.languages.language import Language

_FOREIGN = phrase("The request came from another site's page.")
_MUST_ANSWER = phrase("Answer the question to finish signing in.")
_MUST_POLL = phrase("Signing in is waiting for approval. Ask again in a moment.")


def is_json_call(visit: SiteVisit) -> bool:
    return visit.request.posts_json and visit.site.owner(visit.request) is not None


def refuse_bad_post(visit: SiteVisit) -> Response | None:
    """Return the refusal of a JSON post that is malformed or cross-site, and otherwise None."""
    if not visit.request.posts_json:
        return None
    if not visit.may_post():
        return visit.problem(403, _FOREIGN)
    return visit.message(400) if visit.request.json_fields is None else None


def signed_in(identity: Identity, target: str) -> Response:
    data = {"user_id": identity.user_id, "roles": sorted(identity.roles), "next": target}
    return json_response(200, data)


def question(visit: SiteVisit, asked: Question, error: str | None = None) -> Response:
    """Return a module's question. `error` is the message for a wrong answer."""
    language = visit.language
    details = problem(401, language.translate(error or _MUST_ANSWER)) | {
        "title": language.translate(asked.title),
        "fields": {name: describe(field, language) for name, field in asked.fields.items()},
        "shown": {name: describe_shown(each, language) for name, each in asked.shown.items()},
        "alternatives": asked.alternatives,
        "action": visit.url_with_target(visit.site.options.code_path),
        "wrong_answer": error is not None,
    }
    if asked.redirect_url:
        details["redirect_url"] = asked.redirect_url
    if asked.poll_after is None:
        return json_response(401, details)
    details |= {"poll_after": asked.poll_after, "detail": language.translate(_MUST_POLL)}
    return json_response(401, details).with_header("Retry-After", str(whole_seconds(asked)))


def whole_seconds(wait: Question) -> int:
    """Return the time until the next poll, as a header can give it."""
    return max(1, math.ceil(wait.poll_after or 0))


def describe(field: Callback, language: Language) -> dict[str, object]:
    """Return what a page or a script needs in order to show a field."""
    prompt = language.translate(field.prompt)
    if isinstance(field, PasskeyCallback):
        return {"prompt": prompt, "kind": "passkey", "choices": (), "options": field.options}
    choices = getattr(field, "choices", ())
    # A choice may be data, such as a project named "End", so only the site's own entries apply.
    labels = {"labels": [language.own.translate(each) for each in choices]} if choices else {}
    return {"prompt": prompt, "kind": _kind(field), "choices": choices, **labels}


def describe_shown(display: DisplayCallback, language: Language) -> dict[str, str]:
    """Return what a page or a script needs in order to show a display."""
    prompt = language.translate(display.prompt)
    described = {"prompt": prompt, "kind": display.kind, "value": display.value}
    if display.kind == "qr":
        described["image"] = qr.as_image(display.value)
    elif display.kind == "image":
        described["image"] = display.value
    return described


def _kind(field: Callback) -> str:
    kinds = {ConfirmationCallback: "confirmation", ChoiceCallback: "choice", CodeCallback: "code"}
    for cls, kind in kinds.items():
        if isinstance(field, cls):
            return kind
    return "secret" if field.secret else "text"
