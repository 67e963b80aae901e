"""The cookie with which a trusted browser skips a second factor."""

from loginmod.model.errors import LoginError
from loginmod.sessions.session import Session, notes_of
from loginmod.sessions.trusted_browsers import EARNED
from loginmod.web.filter.site_visit import SiteVisit

COOKIE = "trust"
#: A question's form sends this field if the user does not want the browser to be trusted.
DECLINE_FIELD = "_distrust"
#: This cookie remembers that until the browser closes.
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
    if visit.request.form.get(DECLINE_FIELD):
        visit.cookies.set(_DECLINED, "1")


def is_declined(visit: SiteVisit) -> bool:
    return visit.cookies.latest(_DECLINED) is not None


def grant_if_earned(visit: SiteVisit, session: Session) -> None:
    """Trust this browser, if the session's login has passed a factor that offers that."""
    browsers = visit.site.realm.trusted_browsers
    if EARNED not in notes_of(session) or is_declined(visit):
        return
    try:
        new = browsers.grant(session, held_keys(visit))
        others = [token for token in _tokens(visit) if browsers.exists(browsers.key(token))]
    except LoginError as error:
        # The user is signed in all the same, and is asked again next time.
        visit.log_refusal(error)
        return
    visit.cookies.set(COOKIE, ".".join([new, *others][:MAX_ACCOUNTS]), browsers.longest)
