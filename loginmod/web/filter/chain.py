"""The two passes over the plugins, shared by WSGI and ASGI.

The first pass looks for credentials in the request. The second prompts the visitor to sign in.
"""

from collections.abc import Callable

from loginmod.manager import upkeep
from loginmod.manager.actors import Actor, acting
from loginmod.manager.serving import warn_if_unshared, with_bounded_waits
from loginmod.model.errors import AccountLockedError, DirectoryUnavailableError, LoginError
from loginmod.sessions.session import Session, needs_recheck
from loginmod.web.filter import (
    assets,
    browser_cache,
    challenges,
    signing_in,
    step_up,
    submissions,
    texts,
    websockets,
)
from loginmod.web.filter.plugin import Plugin, PluginResult
from loginmod.web.filter.site_visit import SESSION_COOKIE, SiteVisit
from loginmod.web.http.json_bodies import is_json
from loginmod.web.http.messages import Headers, Response


def admit(visit: SiteVisit) -> bool:
    """Look up the session, and return True if the request can go straight to the application.

    If the result is False, call `run`.
    """
    site, request = visit.site, visit.request
    if site.options.allow_preflights and request.is_preflight:
        return True
    if websockets.is_cross_origin(visit):
        visit.is_cross_origin = True
        return not denial_status(visit)
    if request.size_error_status() or (session_id := visit.cookies.get(SESSION_COOKIE)) is None:
        return False
    try:
        # Leave an expired session for the sweeper to end, so that no module's logout runs here.
        visit.session = site.realm.find(session_id, end_expired=False)
    except LoginError as error:
        visit.log_refusal(error)
        visit.error = error
        return False
    if visit.session is None:
        visit.cookies.drop(SESSION_COOKIE)
        return False
    # These may wait for a directory or a provider, so they are left to `run`.
    due = needs_recheck(visit.session) or signing_in.needs_confirming(visit.session)
    return not (due or site.owner(request) or denial_status(visit))


def run(visit: SiteVisit) -> Response | None:
    """Return the filter's own response, or None if the request should go to the application."""
    if response := _asset(visit):
        visit.is_for_asset = True
        return response
    if visit.request.raw.get("wsgi.multiprocess"):
        warn_if_unshared(visit.site.realm)
    with with_bounded_waits(visit.site.realm):
        return _with_error_pages(
            visit, lambda _: submissions.handle_once(visit, _run_with_error_pages)
        )


def prompt(visit: SiteVisit) -> Response | None:
    """Run the second pass. Return a login prompt, or None if no plugin has one for the request."""
    return _with_error_pages(visit, _prompt)


def prompt_for_application(visit: SiteVisit, headers: Headers) -> Response | None:
    """Return a login prompt to replace the application's 401 response, or None to keep it.

    The response is kept if it has its own WWW-Authenticate challenge, or the visitor is signed
    in. A script gets the challenge in either response.
    """
    given, request = {name.lower(): value for name, value in headers}, visit.request
    if "www-authenticate" in given:
        return None
    if not visit.signed_in and (response := prompt(visit)):
        return response
    # The application's own JSON may say something that its clients rely on.
    has_own_json = is_json(given.get("content-type", "")) and not visit.was_refused
    if request.wants_json and not (has_own_json or visit.signed_in):
        return challenges.added_to(visit, visit.message(401))
    if not request.navigates:
        visit.headers += challenges.missing(visit, 401, headers)
    return None


def denial_status(visit: SiteVisit) -> int:
    """Return 401 or 403 if a constraint denies the visitor this path, otherwise 0."""
    site, request = visit.site, visit.request
    worst = 0
    for constraint in site.constraints(request):
        visit.is_guarded = True
        if status := constraint.denial_status(visit.session, site.realm.permissions):
            # 403 wins: do not ask a user to sign in again for a page that would refuse them anyway.
            worst = max(worst, status)
        if constraint.demand:
            visit.demand = constraint.demand.combined_with(visit.demand)
    return worst


def _with_error_pages(
    visit: SiteVisit, step: Callable[[SiteVisit], Response | None]
) -> Response | None:
    try:
        try:
            response = step(visit)
        except LoginError as error:
            visit.log_refusal(error)
            response = visit.refusal(error)
        return response and challenges.added_to(visit, response)
    except Exception as error:
        visit.log_crash("the web filter", error)
        # Send plain text, because a template may be what crashed.
        return Response(500, f"{visit.language.translate(texts.CRASH)}\n".encode())


def _run_with_error_pages(visit: SiteVisit) -> Response | None:
    """Turn errors into pages here, so that `submissions` can repeat an error page too.

    The first request may have made its change before it failed.
    """
    return _with_error_pages(visit, _run)


def _asset(visit: SiteVisit) -> Response | None:
    """Serve an asset. Assets use the question page's path, so a proxy needs no further rule."""
    site, request = visit.site, visit.request
    if (
        request.method not in ("GET", "HEAD")
        or site.without_prefix(request.path) != site.options.code_path
    ):
        return None
    if not visit.takes_cookies:
        return None
    if request.query.get("script") == "passkey":
        return assets.passkey_script()
    if request.query.get("clear") == "cache":
        return browser_cache.clearing_response(request)
    return site.logo.response if site.logo and "logo" in request.query else None


def _run(visit: SiteVisit) -> Response | None:
    if status := visit.request.size_error_status():
        return visit.message(status)
    if visit.is_cross_origin:
        return visit.message(403)
    if visit.session:
        _recheck(visit, visit.session)
    owner = visit.site.owner(visit.request) if visit.takes_cookies else None
    if owner and (response := _serve_own_path(visit, owner)):
        return response
    if not owner and visit.session and signing_in.needs_confirming(visit.session):
        _confirm(visit, visit.session)
    if not (visit.signed_in or visit.error) and (response := _first_pass(visit)):
        return response
    if owner and step_up.is_pending(visit):
        return step_up.prompt(visit)
    if owner and visit.signed_in:
        return signing_in.send_to_target(visit)
    if owner:
        # An outage in one plugin must not stop the visitor from signing in with another.
        visit.error = None
        if owner in visit.site.plugins and not owner.gives:
            visit.note_unsent_form()
        return owner.prompt(visit) or _prompt(visit) or visit.message(401)
    if (status := denial_status(visit)) == 401:
        step_up.save_demand(visit)
        return _prompt(visit) or visit.message(401)
    return visit.message(status) if status else None


def _recheck(visit: SiteVisit, session: Session) -> None:
    visit.session = None
    try:
        visit.session = upkeep.rechecked(visit.site.realm, session)
    except LoginError as error:
        visit.log_refusal(error)
        visit.error = error
        return
    if visit.session is None:
        visit.cookies.drop(SESSION_COOKIE)


def _confirm(visit: SiteVisit, session: Session) -> None:
    try:
        signing_in.confirm(visit, session)
    except LoginError as error:
        visit.log_refusal(error)
        visit.error = error


def _serve_own_path(visit: SiteVisit, owner: Plugin) -> Response | None:
    step_up.load_demand(visit)
    if response := _serve(visit, owner):
        return response
    if visit.has_logged_in:
        return step_up.finish(visit) or signing_in.send_to_target(visit)
    return None


def _serve(visit: SiteVisit, owner: Plugin) -> Response | None:
    if visit.request.method not in ("GET", "HEAD", "POST"):
        return visit.message(405).with_header("Allow", "GET, HEAD, POST")
    # Events name this visitor as the actor of any change that the plugin's page makes.
    with acting(Actor.of(visit.session, visit.client)):
        can_serve = not visit.error or owner.serves_in_outage
        response = _call_plugin(visit, owner, owner.serve) if can_serve else None
    if visit.error and not can_serve and owner.gives and visit.request.method == "POST":
        visit.site.realm.report_refusal(owner.gives[0].kind, visit.client, visit.error)
    return response or (visit.refusal(visit.error) if visit.error else None)


def _first_pass(visit: SiteVisit) -> Response | None:
    for plugin in visit.plugins():
        if (response := _call_plugin(visit, plugin, plugin.retrieve)) or visit.signed_in:
            return response
    return None


def _call_plugin(
    visit: SiteVisit, plugin: Plugin, method: Callable[[SiteVisit], PluginResult]
) -> Response | None:
    name = ""
    try:
        try:
            result = method(visit)
        except LoginError as error:
            # Log only the plugin's own refusals here. The manager logs those of the stack.
            visit.log_refusal(error)
            if plugin.gives:
                visit.site.realm.report_refusal(plugin.gives[0].kind, visit.client, error)
            raise
        if result is None or isinstance(result, Response):
            return result
        name = getattr(result, "username", "")
        return signing_in.sign_in(visit, plugin, result)
    except LoginError as error:
        visit.error, visit.failed_name = error, name
        return plugin.failed(visit, error)


def _prompt(visit: SiteVisit) -> Response | None:
    error = visit.error
    locked_out = isinstance(error, AccountLockedError) and error.retry_after
    if error and (locked_out or isinstance(error, DirectoryUnavailableError)):
        return visit.refusal(error)
    if not visit.site.owner(visit.request):
        visit.note_unsent_form()
    if step_up.is_pending(visit):
        return step_up.prompt(visit)
    if visit.demand is None:
        step_up.drop_if_navigating(visit)
    prompts = (plugin.prompt(visit) for plugin in visit.plugins())
    return next(filter(None, prompts), None)
