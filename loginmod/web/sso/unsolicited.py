"""Handling an unsolicited answer from a provider, for which this browser is not waiting.

It comes from a dashboard's tile, a portal's link or the Back button. The answer itself is never
used, since somebody else may have obtained it. A new login is started instead, but only one: if its
answer is unsolicited as well, the set-up is wrong and another try would loop.
"""

from loginmod.model.errors import BadCredentialsError
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Response, redirect
from loginmod.web.http.urls import with_query

#: Entries of the visitor's context. Browsers hold these keys, so they must not change.
_SEEN, _RESTARTED = "stray", "restarted"
_SECONDS = 900


def send_to_restart(visit: SiteVisit, login_path: str, target: str | None) -> Response:
    """Redirect to the provider's login path, for `check_restart` to decide.

    A provider's POST brings none of our usual cookies, and the GET that follows does.
    """
    visit.context.put(_SEEN, {"at": "callback"}, 60)
    return redirect(
        with_query(visit.url(login_path), again="1", next=visit.safe_target(target)), 303
    )


def check_restart(visit: SiteVisit, provider: str) -> None:
    """Raise `LoginError` if a new login would only bring another unsolicited answer."""
    context = visit.context
    keeps_cookies, has_restarted = context.get(_SEEN), context.get(_RESTARTED)
    context.drop(_SEEN)
    if keeps_cookies and not has_restarted:
        context.put(_RESTARTED, {"for": provider}, _SECONDS)
        return
    forget(visit)
    raise BadCredentialsError(
        reason=f"this browser is not waiting for an answer from {provider}, even after a new "
        "start: it keeps no cookies, or the provider does not send our state back"
    )


def forget(visit: SiteVisit) -> None:
    """Allow another restart, because a login has got its answer."""
    # A provider's POST does not bring the cookie, so `drop` would not know of it.
    visit.context.drop(_RESTARTED, even_if_unseen=visit.request.method == "POST")
