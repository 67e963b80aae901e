"""The `account` plugin."""

import contextlib
import time

import attrs
from markupsafe import Markup

from loginmod.model.advice import advice_on, on_change
from loginmod.model.errors import (
    AccessDeniedError,
    AccountLockedError,
    ConfigError,
    DirectoryUnavailableError,
    LoginError,
)
from loginmod.model.phrases import phrase
from loginmod.policies.factors import enrolments
from loginmod.sessions.proof import skipped_factor_by_trust
from loginmod.sessions.session import Session
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.demand import Demand
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.signing_in import confirm, needs_confirming
from loginmod.web.filter.site_visit import RETURNING, SiteVisit, site_visit
from loginmod.web.filter.texts import STALE_FORM, UNAVAILABLE
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import LocalPath, with_query
from loginmod.web.plugins.account import unseen
from loginmod.web.plugins.account.access import PasswordSection, TokenSection
from loginmod.web.plugins.account.devices import browser_and_system
from loginmod.web.plugins.account.factors import APP_IS_SET_UP, AppSection, PasskeySection
from loginmod.web.plugins.account.section import FormError, Section
from loginmod.web.plugins.account.sessions import SessionSection

_SECTIONS = (PasswordSection, AppSection, PasskeySection, TokenSection, SessionSection)
#: What the page says after each action. Only these texts can be shown, whatever the query has.
_DONE = {
    "password": phrase("Your password is changed. Your other sessions and your tokens have ended."),
    "app-confirm": APP_IS_SET_UP,
    "app-remove": phrase("Your authenticator app is removed."),
    "passkey-add": phrase("The passkey is added."),
    "passkey-rename": phrase("The passkey is renamed."),
    "passkey-remove": phrase("The passkey is removed."),
    "token-revoke": phrase("The token is revoked."),
    "session-end": phrase("The session has ended."),
    "device-forget": phrase("The device is no longer remembered."),
    "browser-forget": phrase("The browser is no longer trusted."),
    "sessions-end": phrase("Your other sessions have ended."),
}


class AccountPage(BuiltInPlugin):
    """The page on which users change their password, factors, tokens and sessions."""

    serves_in_outage = True

    @attrs.frozen
    class Options:
        path: LocalPath = LocalPath("/account")
        max_age: int = attrs.field(
            default=300, validator=[attrs.validators.gt(0), attrs.validators.le(86400)]
        )
        second_factor: bool = False

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.paths, self.account_path = [options.path], options.path

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        url, is_returning = visit.url(self.options.path), RETURNING in visit.request.query
        visit.target, visit.demand = url, None
        if visit.error:
            return self.failed(visit, visit.error)
        # The filter skips this check on a plugin's own paths, most of which sign in or out.
        if visit.session and needs_confirming(visit.session):
            confirm(visit, visit.session)
        if visit.session is None or not visit.signed_in:
            if is_returning:
                # Basic and tokens start no session, and would go to the login and back for ever.
                return visit.message(403)
            visit.note_unsent_form()
            visit.target = with_query(url, **{RETURNING: "1"})
            return redirect(visit.login_url, 303)
        if is_returning:
            return redirect(url, 303)
        if visit.session.substituted or visit.session.identity.role_limit is not None:
            return visit.message(403)
        page = _Page(visit, visit.session, self.options)
        if visit.request.method == "POST":
            return page.act()
        notice = _DONE.get(visit.request.query.get("done", ""))
        return page.overview(notice=notice, error=unseen.take_warning(visit, visit.session))

    def failed(self, visit: Visit, error: LoginError) -> Response | None:
        """Show an outage that came before an action began, or after it had redirected."""
        visit = site_visit(visit)
        if not isinstance(error, DirectoryUnavailableError):
            return None
        if visit.request.method == "POST":
            return _outage_page(visit, on_change(made=False))
        return _outage_page(visit, UNAVAILABLE, _DONE.get(visit.request.query.get("done", "")))


def _outage_page(visit: SiteVisit, error: str, done: str | None = None) -> Response:
    values = {"heading": phrase("Your account"), "error": error, "text": done}
    return visit.page("message.html", 503, onward=visit.own_url, **values)


class _Page:
    def __init__(self, visit: SiteVisit, session: Session, options: AccountPage.Options) -> None:
        self._visit, self._session, self._url = visit, session, visit.url(options.path)
        self._sections: list[Section] = []
        for kind in _SECTIONS:
            with contextlib.suppress(ConfigError):
                self._sections.append(kind(visit, session))
        held = enrolments(visit.site.realm.domain, session.identity)
        # This puts the demand into the links to the login, which then is a step-up.
        self._demand = visit.demand = Demand(
            options.max_age,
            options.second_factor or True in held or skipped_factor_by_trust(session),
            unknown_factors=None in held,
        )

    def act(self) -> Response:
        visit, name = self._visit, self._visit.request.form.get("action", "")
        if not visit.csrf_passes():
            return self.overview(403, error=STALE_FORM)
        section = next((each for each in self._sections if name in each.actions()), None)
        may_finish = section and section.may_finish(name)
        demand = attrs.evolve(self._demand, max_age=None) if may_finish else self._demand
        if not demand.is_met_by(self._session):
            visit.note_unsent_form()
            return redirect(visit.login_url, 303)
        if section is None:
            return self.overview(400, error=STALE_FORM)
        try:
            step = section.actions()[name]()
        except FormError as error:
            return self.overview(400, error=str(error))
        except AccessDeniedError as error:
            visit.log_refusal(error)
            return self.overview(403, error=phrase("That change is not possible now."))
        except AccountLockedError as error:
            return self.overview(429 if error.retry_after else 403, error=advice_on(error))
        except DirectoryUnavailableError as error:
            visit.log_refusal(error)
            return _outage_page(visit, on_change(made=section.was_made(error)))
        if step is None:
            return redirect(with_query(self._url, done=name), 303)
        if "secret" in step.values:
            visit.shows_secret = True
            unseen.note_secret(visit, self._session, section.name)
        else:
            visit.changed_nothing = True
        values = {"heading": step.heading, "action": self._url, **step.values}
        return visit.page(step.template, step.status, **values)

    def overview(self, status: int = 200, **values: object) -> Response:
        visit = self._visit
        values |= {section.name: section.values() for section in self._sections}
        return visit.page(
            "account_page.html",
            status,
            action=self._url,
            home_url=visit.url(visit.site.options.home_path),
            may_change=self._demand.is_met_by(self._session),
            when=self._when,
            browser_and_system=browser_and_system,
            **values,
        )

    def _when(self, seconds: float) -> Markup:
        exact = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
        relative = self._visit.language.relative_time(seconds)
        return Markup('<time datetime="{}">{}</time>').format(exact, relative)
