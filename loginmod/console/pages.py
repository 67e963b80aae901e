"""What each page of the console shows."""

import contextlib
from collections.abc import Mapping

import attrs

from loginmod import ConfigError, DirectoryUnavailableError, Security
from loginmod.admin import Administration

PAGE_SIZE = 50
#: Longer than any user name.
_MAX_SEARCH = 256


@attrs.frozen
class Pages:
    _security: Security
    _admin: Administration
    _domain: str
    _query: Mapping[str, str]

    def of(self, title: str) -> dict[str, object]:
        pages = {
            "Flow": self._flow,
            "Health": self._health,
            "Refusals": self._refusals,
            "Sessions": self._sessions,
            "Users": self._users,
        }
        return {"q": self._text("q"), **pages[title]()}

    def _text(self, name: str) -> str:
        text = self._query.get(name, "").strip()[:_MAX_SEARCH]
        return "".join(filter(str.isprintable, text))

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
        ]
        return {"refusals": found}

    def _sessions(self) -> dict[str, object]:
        user, after = self._text("q") or None, self._text("after")
        found = self._admin.sessions(self._domain, user, after=after, limit=PAGE_SIZE + 1)
        shown = found[:PAGE_SIZE]
        return {"sessions": shown, "after": shown[-1].key if found[PAGE_SIZE:] else ""}

    def _users(self) -> dict[str, object]:
        directories = manageable(self._security)
        directory = self._text("directory") or next(iter(directories), "")
        if name := self._text("user"):
            return self._user(name, directory, directories)
        if directory not in directories:
            return {"directories": directories, "directory": ""}
        users = self._security.users(directory)
        values: dict[str, object] = {"directories": directories, "directory": directory}
        found = users.search(self._text("q"), after=self._text("after"), limit=PAGE_SIZE + 1)
        shown = found[:PAGE_SIZE]
        return values | {"accounts": shown, "after": shown[-1].user_id if found[PAGE_SIZE:] else ""}

    def _user(self, name: str, directory: str, directories: list[str]) -> dict[str, object]:
        """Show the account of this name in `directory` or else the first that has it."""
        page: dict[str, object] = {"name": name, "factors": {}, "outage": ""}
        page |= {"home": None, "namesakes": [], "directory": "", "account": None}
        try:
            homes = [each.directory or "" for each in self._admin.accounts(self._domain, name)]
            is_here = directory in directories and name in self._security.users(directory)
            if homes and not (is_here or directory in homes):
                directory = homes[0]
            # The factors of a user who is in no directory, or no longer, are found by name alone.
            home = directory if directory in homes else None
            page |= {"home": home, "namesakes": [h for h in homes if h and h != directory]}
            if directory in directories:
                users = self._security.users(directory)
                account = users.get(name) if name in users else None
                page |= {"directory": directory, "account": account}
            page["factors"] = self._admin.factors(self._domain, name, directory=home or None)
        except DirectoryUnavailableError as error:
            # The page must still offer to end the user's sessions.
            page["outage"] = str(error)
        return page


def manageable(security: Security) -> list[str]:
    """Return the names of the directories whose users can be changed."""
    names = []
    for name in security.directory_names:
        with contextlib.suppress(ConfigError):
            security.users(name)
            names.append(name)
    return names
