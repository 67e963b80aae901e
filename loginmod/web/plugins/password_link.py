"""The `password-link` plugin."""

import base64
import hashlib

import attrs

from loginmod.accounts.policy import MISMATCH, PasswordPolicy
from loginmod.contracts.revoker import before_the_change
from loginmod.manager.passwords import Passwords
from loginmod.model.advice import on_change
from loginmod.model.errors import (
    DirectoryUnavailableError,
    LoginError,
    PasswordRefusedError,
    SessionEndedError,
    was_change_made,
)
from loginmod.model.phrases import phrase
from loginmod.web.filter import json_api
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.texts import FAILED, STALE_FORM, UNAVAILABLE
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, json_response
from loginmod.web.http.urls import LocalPath

#: Moves the token from the address into the form, and sends it to be checked. Without scripts, the
#: user pastes the link. Opening another link in the same tab changes only the fragment, which loads
#: no page, so the script loads one.
_SCRIPT = (
    'addEventListener("hashchange", () => { if (location.hash.length > 1)'
    ' location.replace(location.pathname + "?again" + location.hash); });'
    ' const link = document.getElementById("link");'
    " if (link && location.hash.length > 1) {"
    " link.value = location.hash.slice(1); link.form.hidden = true;"
    ' history.replaceState(null, "", location.pathname); link.form.submit(); }'
)
_SCRIPT_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_MAX_LINK = 2000
_ENDED = phrase("This link has expired or was used already. Ask for a new one.")
_NOT_ALLOWED = phrase("This account's password cannot be set here. Ask your administrator.")


class PasswordLink(BuiltInPlugin):
    """The page at which the holder of a reset or invitation link chooses a password."""

    needs_public_url = True
    serves_in_outage = True

    @attrs.frozen
    class Options:
        policy: PasswordPolicy
        path: LocalPath = LocalPath("/password")

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        options.policy.require_word_lists()
        self.paths, self.password_link_path = [options.path], options.path

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if visit.request.method != "POST":
            return self._form(visit)
        if response := json_api.refuse_bad_post(visit):
            return response
        if not visit.may_post():
            return self._form(visit, 403, STALE_FORM)
        form, passwords = visit.request.form, Passwords(visit.site.realm)
        link, new = form.get("link", ""), form.get("new_password", "")
        if visit.request.posts_json and new != form.get("repeat_password"):
            return visit.problem(400, MISMATCH)
        with before_the_change():
            user_id = passwords.link_user(link).user_id
        if not (new or form.get("repeat_password") or visit.request.posts_json):
            visit.changed_nothing = True
            return self._form(visit, account=user_id)
        if new != form.get("repeat_password"):
            return self._form(visit, 400, MISMATCH, user_id)
        try:
            passwords.use_link(link, new, visit.client)
        except PasswordRefusedError as error:
            return self._form(visit, 400, error.public_message, user_id)
        except DirectoryUnavailableError as error:
            if not was_change_made(error):
                raise
            visit.log_refusal(error)
        if visit.request.posts_json:
            return json_response(200, {"user_id": user_id})
        text = visit.language.gettext(phrase("Sign in as %(name)s with it."), name=user_id)
        return _message(visit, 200, phrase("Your password is set"), text)

    def failed(self, visit: Visit, error: LoginError) -> Response:
        visit = site_visit(visit)
        visit.site.realm.report_refusal("password-link", visit.client, error)
        if isinstance(error, DirectoryUnavailableError):
            # The form keeps the link, which has left the address bar.
            has_password = bool(visit.request.form.get("new_password"))
            text = on_change(made=was_change_made(error)) if has_password else UNAVAILABLE
            return self._form(visit, 503, text)
        status, text = (
            (410, _ENDED) if isinstance(error, SessionEndedError) else (403, _NOT_ALLOWED)
        )
        if visit.request.posts_json:
            return visit.problem(status, text)
        return _message(visit, status, FAILED, text)

    def _form(
        self, visit: SiteVisit, status: int = 200, error: str = "", account: str = ""
    ) -> Response:
        if error and visit.request.posts_json:
            return visit.problem(status, error)
        page = visit.page(
            "password_link.html",
            status,
            error=error,
            account=account,
            action=visit.url(self.options.path),
            link=visit.request.form.get("link", "")[:_MAX_LINK],
            min_length=self.options.policy.min_length,
            # For templates that were copied from release 0.2.0.
            script=_SCRIPT,
        )
        return _with_script(page)


def _message(visit: SiteVisit, status: int, heading: str, text: str) -> Response:
    page = visit.page("message.html", status, heading=heading, text=text, user=None, retry=True)
    return _with_script(page)


def _with_script(page: Response) -> Response:
    """Every page at this path needs the script, even one from a site's template that lacks it."""
    tag, body = f"<script>{_SCRIPT}</script>".encode(), page.body
    if _SCRIPT.encode() not in body:
        before, end, after = body.rpartition(b"</body>")
        body = before + tag + end + after if end else body + tag
    headers = [(name, _allowing_script(name, value)) for name, value in page.headers]
    return Response(page.status, body, headers)


def _allowing_script(header: str, value: str) -> str:
    """Let this one script run, unless the site's policy has its own rule for scripts."""
    if header != "Content-Security-Policy" or not value or "script-src" in value:
        return value
    return f"{value.rstrip('; ')}; script-src 'sha256-{_SCRIPT_HASH}'"
