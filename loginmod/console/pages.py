"""What each page of the console shows."""

from collections.abc import Callable, Mapping

import attrs

from loginmod import Directory, Security, Session
from loginmod.admin.help_desk import HelpDesk
from loginmod.console.accounts import manageable, must_change_warnings

PAGE_SIZE = 50
#: A person's page has their latest refusals, and links to the rest.
REFUSALS_SHOWN = 10
#: The template and its values.
Page = tuple[str, dict[str, object]]


@attrs.frozen
class Pages:
    """A query that cannot be answered raises `ValueError` or `ConfigError`."""

    _security: Security
    _admin: HelpDesk
    _session: Session
    #: The domain that is chosen, or "" for all.
    _domain: str
    _query: Mapping[str, str]

    def of(self, title: str) -> Page:
        if title == "Users" and self._text("user"):
            return "person", self._person()
        pages = {
            "Flow": self._flow,
            "Health": self._health,
            "Refusals": self._refusals,
            "Sessions": self._sessions,
            "Users": self._users,
        }
        return title.lower(), pages[title]()

    def _text(self, name: str) -> str:
        return self._query.get(name, "").replace("\0", "").strip()

    def _flow(self) -> dict[str, object]:
        stacks, chain = self._admin.flows()
        return {"stacks": stacks, "chain": chain}

    def _health(self) -> dict[str, object]:
        return {"connections": self._admin.health(), "is_shared": self._security.store.shared}

    def _refusals(self) -> dict[str, object]:
        wanted = self._text("q").casefold()
        found = [
            refusal
            for refusal in self._admin.refusals()
            if wanted in f"{refusal.username or ''} {refusal.ip or ''}".casefold()
            and self._domain in ("", refusal.domain)
        ]
        return {"refusals": found}

    def _sessions(self) -> dict[str, object]:
        user, after = self._text("q") or None, self._text("after")
        found = [
            (domain, session)
            for domain in ([self._domain] if self._domain else self._admin.domains)
            for session in self._admin.sessions(domain, user, after=after, limit=PAGE_SIZE + 1)
        ]
        shown = sorted(found, key=lambda pair: pair[1].key)[:PAGE_SIZE]
        return {"sessions": shown, "after": shown[-1][1].key if found[PAGE_SIZE:] else ""}

    def _users(self) -> dict[str, object]:
        text, directory, admin = self._text("q"), self._text("directory") or None, self._admin
        own = manageable(self._security)
        values: dict[str, object] = {
            "manageable": own,
            "invites": any(map(admin.can_link, own)),
            "must_change": {name: must_change_warnings(admin, name) for name in own},
            # Their users are opened by the name that was typed.
            "without_ids": self._directories_that(lambda each: not each.can_look_up_ids()),
        }
        try:
            results = admin.search(
                text, directory=directory, after=self._text("after"), limit=PAGE_SIZE
            )
        except ValueError as error:
            return values | {"results": [], "search_error": f"Nothing was searched: {error}."}
        return values | {"results": results}

    def _directories_that(self, test: Callable[[Directory], bool]) -> list[str]:
        security = self._security
        return [name for name in security.directory_names if test(security.directory(name))]

    def _person(self) -> dict[str, object]:
        admin, name = self._admin, self._text("user")
        person = admin.person(
            name, directory=self._text("directory") or None, domain=self._domain or None
        )
        user, own = person.identity, manageable(self._security)
        sessions = [(domain, each) for domain, found in person.sessions.items() for each in found]
        has_password = any(
            not each.only_adds and each.state != "disabled" for each in person.accounts
        )
        return {
            "name": name,
            "person": person,
            "obstacles": admin.obstacles(person),
            "is_self": admin.is_own(self._session, user),
            "is_own": lambda account: admin.is_own(self._session, account.identity),
            "manageable": own,
            "can_link": has_password and admin.can_link(user.directory or ""),
            "must_change": {each: must_change_warnings(admin, each) for each in own},
            "silent": self._directories_that(lambda each: not each.can_look_up_ids()),
            "sessions": sessions[:PAGE_SIZE],
            "more_sessions": len(sessions[PAGE_SIZE:]),
            "refusals": person.refusals[:REFUSALS_SHOWN],
            "more_refusals": len(person.refusals[REFUSALS_SHOWN:]),
        }
