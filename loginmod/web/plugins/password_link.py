"""The `password-link` plugin."""

import base64
import hashlib

import attrs

from loginmod.accounts.policy import PasswordPolicy
from loginmod.manager.passwords import Passwords
from loginmod.model.errors import PasswordRefusedError, SessionEndedError
from loginmod.web.filter import json_api
from loginmod.web.filter.plugin import Answer, Plugin
from loginmod.web.filter.signing_in import STALE_FORM
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, json_response
from loginmod.web.http.urls import LocalPath

#: Moves the token from the address into the form. Without scripts, the user pastes the link.
_SCRIPT = (
    "if (location.hash.length > 1) {"
    ' document.getElementById("link").value = location.hash.slice(1);'
    ' document.getElementById("paste").hidden = true;'
    ' history.replaceState(null, "", location.pathname); }'
)
_SCRIPT_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_MAX_LINK = 2000
_ENDED = "This link has expired or was used already. Ask for a new one."


class PasswordLink(Plugin):
    """The page at which the holder of a reset or invitation link chooses a password."""

    needs_public_url = True

    @attrs.frozen
    class Options:
        policy: PasswordPolicy
        path: LocalPath = LocalPath("/password")

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        options.policy.require_word_lists()
        self.paths, self.password_link_path = [options.path], options.path

    def serve(self, visit: Visit) -> Answer:
        visit = site_visit(visit)
        if visit.request.method != "POST":
            return self._form(visit)
        if response := json_api.objection(visit):
            return response
        if not visit.may_post():
            return self._form(visit, 403, STALE_FORM)
        form = visit.request.form
        new = form.get("new_password", "")
        if new != form.get("repeat_password"):
            return self._form(visit, 400, "The two passwords do not match.")
        try:
            user = Passwords(visit.site.realm).use_link(form.get("link", ""), new, visit.client)
        except PasswordRefusedError as error:
            return self._form(visit, 400, error.public_message)
        except SessionEndedError as error:
            visit.log_refusal(error)
            if visit.request.posts_json:
                return visit.problem(410, _ENDED)
            return _message(visit, 410, "That did not work", _ENDED)
        if visit.request.posts_json:
            return json_response(200, {"user_id": user.user_id})
        return _message(visit, 200, "Your password is set", f"Sign in as {user.user_id} with it.")

    def _form(self, visit: SiteVisit, status: int = 200, error: str | None = None) -> Response:
        if error and visit.request.posts_json:
            return visit.problem(status, error)
        page = visit.page(
            "password_link.html",
            status,
            error=error,
            action=visit.url(self.options.path),
            link=visit.request.form.get("link", "")[:_MAX_LINK],
            min_length=self.options.policy.min_length,
            script=_SCRIPT,
        )
        headers = [(name, _allowing_script(name, value)) for name, value in page.headers]
        return Response(page.status, page.body, headers)


def _message(visit: SiteVisit, status: int, heading: str, text: str) -> Response:
    return visit.page("message.html", status, heading=heading, text=text, user=None, retry=True)


def _allowing_script(header: str, value: str) -> str:
    """Let this one script run, unless the site's policy has its own rule for scripts."""
    if header != "Content-Security-Policy" or not value or "script-src" in value:
        return value
    return f"{value.rstrip('; ')}; script-src 'sha256-{_SCRIPT_HASH}'"
