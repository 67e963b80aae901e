"""The `account` plugin."""

import contextlib
import time

import attrs

from loginmod.model.errors import AccessDeniedError, AccountLockedError, ConfigError
from loginmod.policies.factors import enrolments
from loginmod.sessions.session import Session
from loginmod.web.filter.demand import Demand
from loginmod.web.filter.plugin import Answer, Plugin
from loginmod.web.filter.signing_in import STALE_FORM, confirm, needs_confirming
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import LocalPath, with_query
from loginmod.web.plugins.account.access import PasswordSection, SessionSection, TokenSection
from loginmod.web.plugins.account.factors import AppSection, PasskeySection
from loginmod.web.plugins.account.section import MistakeError, Section

_SECTIONS = (PasswordSection, AppSection, PasskeySection, TokenSection, SessionSection)
#: What the page says after each action. Only these texts can be shown, whatever the query has.
_DONE = {
    "password": "Your password is changed. Your other sessions and your tokens have ended.",
    "app-confirm": "Your authenticator app is set up.",
    "app-remove": "Your authenticator app is removed.",
    "passkey-add": "The passkey is added.",
    "passkey-remove": "The passkey is removed.",
    "token-revoke": "The token is revoked.",
    "session-end": "The session has ended.",
    "sessions-end": "Your other sessions have ended.",
}
#: In the query, this marks a visitor who has just been sent to sign in.
_RETURNING = "signed_in"


class AccountPage(Plugin):
    """The page on which users change their password, factors, tokens and sessions."""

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
        self.paths = [options.path]

    def serve(self, visit: Visit) -> Answer:
        visit = site_visit(visit)
        url, is_returning = visit.url(self.options.path), _RETURNING in visit.request.query
        visit.target, visit.demand = url, None
        # The filter leaves this out on a plugin's own paths, which mostly sign in and out.
        if visit.session and needs_confirming(visit.session):
            confirm(visit, visit.session)
        if visit.session is None or not visit.signed_in:
            if is_returning:
                # Basic and tokens start no session, and would go to the login and back for ever.
                return visit.message(403)
            visit.target = with_query(url, **{_RETURNING: "1"})
            return redirect(visit.login_url, 303)
        if is_returning:
            return redirect(url, 303)
        if visit.session.substituted or visit.session.identity.role_limit is not None:
            return visit.message(403)
        page = _Page(visit, visit.session, self.options)
        if visit.request.method == "POST":
            return page.act()
        return page.overview(notice=_DONE.get(visit.request.query.get("done", "")))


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
            options.max_age, options.second_factor or True in held, unknown_factors=None in held
        )

    def act(self) -> Response:
        visit, name = self._visit, self._visit.request.form.get("action", "")
        if not visit.csrf_passes():
            return self.overview(403, error=STALE_FORM)
        if not self._demand.is_met_by(self._session):
            return redirect(visit.login_url, 303)
        actions = {key: action for each in self._sections for key, action in each.actions().items()}
        if name not in actions:
            return self.overview(400, error=STALE_FORM)
        try:
            step = actions[name]()
        except MistakeError as error:
            return self.overview(400, error=str(error))
        except AccessDeniedError as error:
            visit.log_refusal(error)
            return self.overview(403, error="That change is not possible now.")
        except AccountLockedError as error:
            return self.overview(429 if error.retry_after else 403, error=error.public_message)
        if step is None:
            return redirect(with_query(self._url, done=name), 303)
        values = {"heading": step.heading, "action": self._url, **step.values}
        return visit.page("account_step.html", step.status, **values)

    def overview(self, status: int = 200, **values: object) -> Response:
        values |= {section.name: section.values() for section in self._sections}
        may_change = self._demand.is_met_by(self._session)
        return self._visit.page(
            "account_page.html",
            status,
            action=self._url,
            may_change=may_change,
            when=_when,
            **values,
        )


def _when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds))
