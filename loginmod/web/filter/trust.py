"""The cookie with which a trusted browser skips a second factor."""

from loginmod.model.errors import LoginError
from loginmod.sessions.session import Session, notes_of
from loginmod.sessions.trusted_browsers import EARNED
from loginmod.web.filter.site_visit import SiteVisit

COOKIE = "trust"
#: A question's form sends this field if the user does not want the browser to be trusted.
DECLINE_FIELD = "_distrust"
#: This cookie remembers that choice until the browser closes.
_DECLINED = "distrust"
#: The cookie has one token for each of this many accounts.
MAX_ACCOUNTS = 4


def held_keys(visit: SiteVisit) -> list[str]:
    """Return the store keys of this browser's tokens."""
    return list(map(visit.site.realm.trusted_browsers.key, _tokens(visit)))


def _tokens(visit: SiteVisit) -> list[str]:
    tokens = (visit.cookies.get(COOKIE) or "").split(".")[:MAX_ACCOUNTS]
    return [token for token in tokens if len(token) == 43 and token.isascii()]


def note_choice(visit: SiteVisit) -> None:
    """Handle the button that declines trust, and end any that a parallel request was granted."""
    if visit.request.form.get(DECLINE_FIELD) and visit.may_post():
        visit.cookies.set(_DECLINED, "1")
        if visit.session and visit.signed_in:
            _end(visit, visit.session)


def _end(visit: SiteVisit, session: Session) -> None:
    browsers = visit.site.realm.trusted_browsers
    for earlier in browsers.among(held_keys(visit), session.real_identity):
        browsers.forget(earlier.key)


def is_declined(visit: SiteVisit) -> bool:
    return visit.cookies.latest(_DECLINED) is not None


def grant_if_earned(visit: SiteVisit, session: Session) -> None:
    """Trust this browser, if the session's login has passed a factor that offers that."""
    browsers = visit.site.realm.trusted_browsers
    if EARNED not in notes_of(session):
        return
    try:
        if is_declined(visit):
            _end(visit, session)
            return
        new = browsers.grant(session, held_keys(visit))
        others = [token for token in _tokens(visit) if browsers.exists(browsers.key(token))]
    except LoginError as error:
        # The user is signed in all the same, and is asked again next time.
        visit.log_refusal(error)
        return
    visit.cookies.set(COOKIE, ".".join([new, *others][:MAX_ACCOUNTS]), browsers.longest)
