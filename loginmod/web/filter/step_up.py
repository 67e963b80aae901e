"""Asking a visitor to sign in again, for a page that needs a recent login or a second factor.

The demand travels to the login pages in the query and in a cookie. A visitor who changes it gains
nothing, since the page itself checks the new session.
"""

from typing import Any

from loginmod.contracts.credentials import RememberMeCredentials
from loginmod.model.errors import AccessDeniedError
from loginmod.model.phrases import phrase
from loginmod.policies.step_up import STEP_UP, StepUpRequest
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.demand import Demand
from loginmod.web.filter.site_visit import DEMAND_PARAMETER, SiteVisit
from loginmod.web.http.messages import Response

_ENTRY = "step-up"
_DEMAND_NOT_MET = phrase(
    "This page needs a recent sign-in or a second factor, which this sign-in did not give."
)


def load_demand(visit: SiteVisit) -> None:
    """On one of the filter's own paths, set `visit.demand` to what sent the visitor here."""
    if demand := Demand.from_text(visit.request.query.get(DEMAND_PARAMETER, "")):
        visit.demand = demand
        save_demand(visit)
    elif _begins_another_login(visit):
        drop_if_navigating(visit)
    elif visit.request.posts_json and not visit.signed_in:
        # A script's first login is an ordinary one, for the reason in `drop_if_signed_out`.
        drop(visit)
    else:
        visit.demand = Demand.from_text(visit.context.get(_ENTRY).get("demand", ""))


def _begins_another_login(visit: SiteVisit) -> bool:
    site, request = visit.site, visit.request
    return (
        "next" in request.query and site.without_prefix(request.path) == site.options.dologin_path
    )


def drop_if_navigating(visit: SiteVisit) -> None:
    """Drop an abandoned step-up, so that it does not apply to a login for another page."""
    if visit.request.navigates:
        drop(visit)


def drop_if_signed_out(visit: SiteVisit) -> None:
    """Make a first login an ordinary one, unless the link to the login page carries the demand.

    The visitor may no longer want the page that demanded more, and if they have no second factor
    the demand would keep them out of the whole site. That page can ask again once they are in.
    """
    if not visit.signed_in and DEMAND_PARAMETER not in visit.request.query:
        visit.demand = None
        drop_if_navigating(visit)


def drop(visit: SiteVisit) -> None:
    visit.context.drop(_ENTRY)


def save_demand(visit: SiteVisit) -> None:
    if visit.demand and visit.takes_cookies:
        visit.context.put(_ENTRY, {"demand": str(visit.demand)})


def is_pending(visit: SiteVisit) -> bool:
    """True if the visitor is signed in, but not in the way that is demanded."""
    return bool(visit.signed_in and visit.demand and not visit.demand.is_met_by(visit.session))


def login_notes(visit: SiteVisit) -> dict[str, Any]:
    """Return the notes that make a login a step-up, if it is one."""
    if visit.demand is None or not visit.site.owner(visit.request):
        return {}
    replaces = visit.session.key if visit.session and visit.signed_in else None
    request = StepUpRequest(
        replaces=replaces,
        second_factor=visit.demand.second_factor,
        unknown_factors=visit.demand.unknown_factors,
        strict=False,
    )
    return {STEP_UP: request}


def prompt(visit: SiteVisit) -> Response:
    """Ask a visitor who is signed in to sign in again, if possible in the way that they did."""
    plugins = sorted(visit.plugins(), key=lambda plugin: not _started(plugin, visit))
    # A plugin with no paths gets credentials only in `retrieve`, which is not called for a visitor
    # who is signed in. Its prompt would send them to its provider and back for ever.
    can_ask = [plugin for plugin in plugins if plugin.starts_session and plugin.paths]
    prompts = (plugin.prompt(visit) for plugin in can_ask if visit.request.navigates)
    return next(filter(None, prompts), None) or visit.message(401)


def _started(plugin: object, visit: SiteVisit) -> bool:
    return isinstance(plugin, BuiltInPlugin) and plugin.started(visit.session)


def finish(visit: SiteVisit) -> Response | None:
    """End the step-up after a login. Return an error page if the login was not good enough.

    Going back to the page would only ask again, and with a provider do so for ever.
    """
    if visit.demand is None:
        return None
    if is_pending(visit) and visit.session and visit.session.via == RememberMeCredentials.kind:
        # This was only a question in a remember-me login. The step-up itself is still to come.
        return prompt(visit)
    drop(visit)
    if not is_pending(visit) or visit.request.posts_json:
        return None
    visit.log_refusal(
        AccessDeniedError(reason=f"the login does not meet the demand {visit.demand}")
    )
    return visit.page("message.html", 403, heading=phrase("No access"), text=_DEMAND_NOT_MET)
