"""The `passkey` plugin."""

import math
import time

import attrs

from loginmod.checks.counters import address_key
from loginmod.contracts.credentials import PasskeyCredentials
from loginmod.contracts.store import Record, digest
from loginmod.model.advice import WRONG_PASSKEY, with_advice
from loginmod.model.callbacks import PasskeyCallback
from loginmod.model.errors import (
    AccountLockedError,
    BadCredentialsError,
    DirectoryUnavailableError,
    LoginError,
)
from loginmod.model.phrases import phrase
from loginmod.web.filter import json_api
from loginmod.web.filter.plugin import Plugin, PluginResult
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.texts import STALE_FORM
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, json_response, redirect
from loginmod.web.http.urls import LocalPath
from loginmod.web.plugins.form import form_url

#: Anybody can ask for a challenge, and each takes space in the store. So one address gets at most
#: `MAX_CHALLENGES` in `WINDOW` seconds.
MAX_CHALLENGES, WINDOW = 1000, 300


class PasskeyPlugin(Plugin):
    """A button on the login page, and a page that asks for a passkey instead of a password."""

    gives = (PasskeyCredentials,)

    @attrs.frozen
    class Options:
        login_path: LocalPath = LocalPath("/login/passkey")
        # Translators: it follows "Continue with".
        label: str = phrase("a passkey")

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.paths = [options.login_path]
        self.button = options.label, options.login_path

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if visit.request.method != "POST":
            return visit.page("passkey.html", 200, **self._values(visit), start=True)
        if response := json_api.refuse_bad_post(visit):
            return response
        if not visit.may_post():
            return visit.page("passkey.html", 403, **self._values(visit), error=STALE_FORM)
        if visit.request.posts_json and "passkey" not in visit.request.form:
            field = json_api.describe(_begin(visit), visit.language)
            return json_response(200, {"fields": {"passkey": field}})
        return PasskeyCredentials(visit.request.form.get("passkey", ""))

    def failed(self, visit: Visit, error: LoginError) -> Response | None:
        visit = site_visit(visit)
        must_wait = isinstance(error, AccountLockedError) and error.retry_after
        if isinstance(error, BadCredentialsError):
            with_advice(error, WRONG_PASSKEY)
        if must_wait or isinstance(error, DirectoryUnavailableError) or visit.request.wants_json:
            return None
        return visit.refusal(error, "passkey.html", **self._values(visit))

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        # The form has a button that leads here, and also serves users who have no passkey.
        if form_url(visit) or not visit.request.navigates:
            return None
        return redirect(visit.url_with_target(self.options.login_path))

    def _values(self, visit: SiteVisit) -> dict[str, object]:
        return {
            "field": _begin(visit),
            "action": visit.url(self.options.login_path),
            "form_url": form_url(visit),
        }


def _begin(visit: SiteVisit) -> PasskeyCallback:
    # Imported here, so that listing the plugins does not load SQLAlchemy.
    from loginmod.accounts.passkeys import passkeys_of

    passkeys = passkeys_of(visit.site.realm.domain, for_login=True)
    address = digest(address_key(visit.client.ip) or "")
    visit.site.realm.store.update("passkey-rate", address, _count_one_more)
    return passkeys.begin_login()


def _count_one_more(record: Record | None) -> Record:
    now = time.time()
    count, ends = (record.data["count"], record.expires) if record else (0, now + WINDOW)
    if count >= MAX_CHALLENGES:
        error = AccountLockedError(reason=f"this address has had {MAX_CHALLENGES} challenges")
        error.retry_after = max(1, math.ceil(ends - now))
        raise error
    return Record({"count": count + 1}, ends, spare=True)
