"""Answering one request of an administrator: acting on a form, and drawing the page."""

import hashlib
import time
from collections.abc import Mapping
from urllib.parse import urlencode

from loginmod import ConfigError, DirectoryUnavailableError, Security, Session
from loginmod.admin.help_desk import HelpDesk
from loginmod.console.access import AccessActions
from loginmod.console.accounts import AccountActions, NameInUseError
from loginmod.console.pages import Pages
from loginmod.console.results import Confirmation, Done
from loginmod.console.shaping import Shaping
from loginmod.web import Response, Visit, redirect

#: The title of each page, by the end of its path.
PAGES = {
    "/users": "Users",
    "/refusals": "Refusals",
    "/sessions": "Sessions",
    "/health": "Health",
    "": "Flow",
    "/draft": "Draft",
}
#: The parts of a query that say what a page shows, and so are kept across a login or an action.
_KEPT = ("domain", "directory", "q", "after", "user", "draft")
#: The fields that a confirmation sends on. No password is among them.
_CARRIED = ("action", "name", "directory", "account", "group", "id")
#: The entry of the visitor's context that takes an action's result to the next page. In the
#: address, it would be claimed again by each reload and bookmark.
_NOTICE = "console"
_STALE_FORM = "This page had expired. Please try again."


class RequestHandler:
    def __init__(
        self, security: Security, admin: HelpDesk, visit: Visit, root: str, end: str
    ) -> None:
        self._security, self._admin, self._visit = security, admin, visit
        self._query, self._title = visit.request.query, PAGES[end]
        self._menu = {title: visit.url(root + each) for each, title in PAGES.items()}
        self._domain, self._is_post = self._query.get("domain", ""), visit.request.method == "POST"
        self._kept = {name: self._query[name] for name in _KEPT if self._query.get(name)}
        self.here = _with_query(self._menu[self._title], **self._kept)

    @property
    def _drafted_domain(self) -> str:
        return self._domain or self._admin.domains[0]

    def saved_draft(self) -> str | None:
        """If a draft is posted, keep it and return its address. `response` explains a failure."""
        if not (self._title == "Draft" and self._is_post and self._visit.csrf_passes()):
            return None
        try:
            shaping = Shaping(self._security, self._drafted_domain)
            shaping.edit(self._visit.request.form)
            return _with_query(self._menu["Draft"], domain=self._domain, draft=shaping.save())
        except (ValueError, ConfigError):
            return None

    def response(self, session: Session) -> Response:
        if self._domain not in ("", *self._admin.domains):
            self._domain = ""
            return self._render("problem", 404, error="There is no such domain.")
        if self._is_post and not self._visit.csrf_passes():
            return self._page(session, 403, error=_STALE_FORM)
        if self._is_post and self._title != "Draft":
            return self._act(session)
        notice = self._visit.context.get(_NOTICE)
        if notice.get("page") != _short(self.here):
            return self._page(session)
        self._visit.context.drop(_NOTICE)
        return self._page(
            session, notice=notice.get("text"), had_no_effect=notice.get("had_no_effect")
        )

    def _act(self, session: Session) -> Response:
        visit, name = self._visit, self._visit.request.form.get("action", "")
        given = self._security, self._admin, visit, session, self._domain
        kinds = AccessActions(*given), AccountActions(*given)
        if (actions := next((each for each in kinds if name in each.by_name()), None)) is None:
            return self._page(session, 400, error="Nothing was changed: there is no such action.")
        try:
            result = actions.by_name()[name]()
        except (ValueError, LookupError, ConfigError) as error:
            done = " ".join(actions.progress) or "Nothing was changed:"
            insists = isinstance(error, NameInUseError)
            return self._page(session, 400, error=f"{done} {_text_of(error)}", may_insist=insists)
        except DirectoryUnavailableError as error:
            # Its message says if the change was made all the same.
            return self._page(session, 503, error=" ".join([*actions.progress, str(error)]))
        if isinstance(result, Done):
            return self._after(session, result)
        if isinstance(result, Confirmation):
            visit.changed_nothing = True
            fields = {name: actions.form[name] for name in _CARRIED if name in actions.form}
            return self._render("confirm", heading=result.heading, asked=result, fields=fields)
        return self._render("link", heading=f"A password link for {result.user_id}", new=result)

    def _after(self, session: Session, done: Done) -> Response:
        url = self.here
        if done.users_page is not None:
            url = _with_query(self._menu["Users"], domain=self._domain, **done.users_page)
        notice = {
            "page": _short(url),
            "text": done.text,
            "had_no_effect": "1" if done.had_no_effect else "",
        }
        if self._visit.context.put(_NOTICE, notice):
            return redirect(url, 303)
        return self._page(session, notice=done.text, had_no_effect=done.had_no_effect)

    def _page(self, session: Session, status: int = 200, **values: object) -> Response:
        try:
            if self._title == "Draft":
                return self._draft(status, values)
            pages = Pages(self._security, self._admin, session, self._domain, self._query)
            template, shown = pages.of(self._title)
        except (ValueError, ConfigError) as error:
            return self._render("problem", max(status, 400), problem=_text_of(error), **values)
        except DirectoryUnavailableError as error:
            # The page cannot be drawn, but the administrator must learn what was done.
            return self._render("problem", 503, problem=error.reason, is_outage=True, **values)
        return self._render(template, status, **shown, **values)

    def _draft(self, status: int, values: Mapping[str, object]) -> Response:
        shaping, problem = Shaping(self._security, self._drafted_domain), {}
        try:
            if self._is_post and status == 200:
                shaping.edit(self._visit.request.form)
                shaping.save()
            elif id := self._query.get("draft"):
                shaping.open(id)
        except ValueError as error:
            problem = {"error": str(error)}
        if "download" in self._query and (file := shaping.download()):
            return file
        shown = {**shaping.values(), **problem, **values, "drafted": self._drafted_domain}
        return self._render("draft", max(status, 400 if "error" in shown else 200), **shown)

    def _render(self, template: str, status: int = 200, /, **values: object) -> Response:
        shared = {
            "heading": self._title,
            "section": self._title,
            "menu": self._menu,
            "url": self._menu[self._title],
            "here": self.here,
            "kept": self._kept,
            "q": self._query.get("q", "").strip(),
            "link": _with_query,
            "when": _when,
            "relative": _relative,
            "domain": self._domain,
            "domains": self._admin.domains,
            "modules": self._admin.modules,
        }
        return self._visit.page(f"console_{template}.html", status, **shared | values)


def _text_of(error: Exception) -> str:
    # A configuration error's own text starts with the path of the file.
    return error.message if isinstance(error, ConfigError) else str(error)


def _with_query(url: str, /, **given: str | None) -> str:
    query = urlencode(
        {name: given[name] for name in sorted(given) if given[name]}, errors="replace"
    )
    return f"{url}?{query}" if query else url


def _short(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()[:16]


def _when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def _relative(seconds: float) -> str:
    gap = abs(seconds - time.time())
    units = (86400, "days"), (3600, "hours"), (60, "min"), (1, "s")
    size, unit = next((each for each in units if gap >= 2 * each[0]), units[-1])
    return (
        (f"in {gap / size:.0f} {unit}") if seconds > time.time() else f"{gap / size:.0f} {unit} ago"
    )
