"""The filter's cookies, and the per-visitor state (`Context`) that is stored in some of them."""

import base64
import contextlib
import functools
import json
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

from werkzeug.http import dump_cookie

MAX_COOKIE = 3800
#: Limits on all context cookies together, since a proxy refuses a request with 8 KiB of cookies.
MAX_CONTEXT, MAX_ENTRIES = 5000, 10
_ENTRY = "c_"


@functools.cache
def _finder(prefix: str) -> Callable[[str], list[tuple[str, str]]]:
    # A regular expression is enough, because the filter never quotes its values. With a full
    # parser, a stray quote in another application's cookie could hide the filter's cookies.
    return re.compile(rf"; ?{re.escape(prefix)}([\w-]{{1,100}})=([^;]*)", re.ASCII).findall


class Cookies:
    """The filter's cookies in one request, and the changes to send with the response.

    Every cookie is HttpOnly, and SameSite=Lax unless it is set with `cross_site`. The methods
    take names without the site's prefix.
    """

    def __init__(self, header: str, name: str, secure: bool) -> None:
        # A sibling host, or a page over plain HTTP, cannot set a __Host- cookie.
        self._prefix, self._secure = f"__Host-{name}_" if secure else f"{name}_", secure
        self._given: dict[str, str] = dict(_finder(self._prefix)(f";{header}")[::-1])
        #: The Set-Cookie header for each cookie that changes.
        self.changes: dict[str, str] = {}

    def get(self, name: str) -> str | None:
        """Return the value that the request sent, or None."""
        return self._given.get(name)

    def latest(self, name: str) -> str | None:
        """Return the value that the browser will have after the response, or None."""
        if name not in self.changes:
            return self.get(name)
        return self.changes[name].partition(";")[0].partition("=")[2] or None

    def restore(self, name: str, value: str) -> None:
        """Treat a cookie as sent, when the browser withheld it from a cross-site POST."""
        self._given.setdefault(name, value)

    def full_name(self, name: str) -> str:
        """Return the name under which the browser keeps a cookie."""
        return self._prefix + name

    def names(self) -> list[str]:
        return list(self._given)

    def set(
        self, name: str, value: str, seconds: float | None = None, *, cross_site: bool = False
    ) -> None:
        """Set a cookie. Without `seconds`, it lasts until the browser closes."""
        # Browsers refuse SameSite=None without Secure.
        same_site = "Lax" if not cross_site else "None" if self._secure else None
        self.changes[name] = self._header(self._prefix + name, value, seconds, samesite=same_site)

    def _header(self, full_name: str, value: str, seconds: float | None, **more: Any) -> str:
        max_age = None if seconds is None else int(seconds)
        return dump_cookie(full_name, value, max_age, secure=self._secure, httponly=True, **more)

    def drop(self, name: str) -> None:
        self.changes.pop(name, None)
        if self.get(name) is not None:
            self.set(name, "", 0)


class SharingCookies(Cookies):
    """Cookies of which one, `shared`, is sent to every host of a domain."""

    def __init__(self, header: str, name: str, secure: bool, shared: str, domain: str) -> None:
        super().__init__(header, name, secure)
        self._shared, self._domain = shared, domain
        # A __Host- cookie cannot have a domain.
        self._shared_prefix = f"__Secure-{name}_" if secure else f"{name}_"
        #: A browser may still have this host's own cookie, from before the domain was configured.
        self._may_have_own = shared in self._given
        if value := dict(_finder(self._shared_prefix)(f";{header}")[::-1]).get(shared):
            self._given[shared] = value

    def full_name(self, name: str) -> str:
        return (self._shared_prefix if name == self._shared else self._prefix) + name

    def set(
        self, name: str, value: str, seconds: float | None = None, *, cross_site: bool = False
    ) -> None:
        if name != self._shared:
            return super().set(name, value, seconds, cross_site=cross_site)
        if self._may_have_own:
            self.changes[f"own {name}"] = self._header(self._prefix + name, "", 0, samesite="Lax")
        self.changes[name] = self._header(
            self.full_name(name), value, seconds, samesite="Lax", domain=self._domain
        )


def without_own(header: str, name: str) -> str:
    """Return a Cookie header without the cookies of the site whose `cookie_name` is `name`."""
    prefixes = (f"{name}_", f"__Host-{name}_", f"__Secure-{name}_")
    cookies = (cookie.strip() for cookie in header.split(";"))
    return "; ".join(cookie for cookie in cookies if cookie and not cookie.startswith(prefixes))


def cookie_of_entry(name: str) -> str:
    """Return the name of the cookie that holds an entry of a `Context`."""
    return _ENTRY + name


class Context:
    """State that survives redirects, stored as small named mappings of strings.

    The state is kept in cookies, so visitors who have not signed in take no space in the store.
    Visitors can read and change their cookies: store no secret here that is not the visitor's
    own, and validate what you read back.
    """

    def __init__(self, cookies: Cookies) -> None:
        self._cookies = cookies

    def get(self, name: str) -> Mapping[str, str]:
        """Return the named entry, or an empty mapping if it is missing, damaged or expired."""
        if (found := self._read(_ENTRY + name)) is None:
            self.drop(name)
        return found[1] if found else {}

    def put(
        self,
        name: str,
        values: Mapping[str, str],
        seconds: float = 600,
        *,
        cross_site: bool = False,
    ) -> bool:
        """Store an entry for `seconds`. Return False if it is too large to store.

        If there is no room, the entries that expire soonest are dropped.
        """
        data = json.dumps([time.time() + seconds, dict(values)], separators=(",", ":"))
        text = base64.urlsafe_b64encode(data.encode()).decode().rstrip("=")
        if len(text) > MAX_COOKIE:
            return False
        cookies, room = self._cookies, MAX_CONTEXT - len(text)
        entries = [cookie for cookie in cookies.names() if cookie.startswith(_ENTRY)]
        others = [cookie for cookie in entries if cookie != _ENTRY + name]
        others.sort(key=lambda other: (self._read(other) or (0, {}))[0], reverse=True)
        for count, other in enumerate(others, 2):
            room -= len(cookies.get(other) or "")
            if room < 0 or count > MAX_ENTRIES:
                cookies.drop(other)
        cookies.set(_ENTRY + name, text, seconds, cross_site=cross_site)
        return True

    def drop(self, name: str, *, even_if_unseen: bool = False) -> None:
        """Delete the named entry. Set `even_if_unseen` if the browser may have withheld it."""
        if even_if_unseen:
            self._cookies.restore(_ENTRY + name, "")
        self._cookies.drop(_ENTRY + name)

    def _read(self, cookie: str) -> tuple[float, dict[str, str]] | None:
        text = (self._cookies.get(cookie) or "")[: MAX_COOKIE + 1]
        with contextlib.suppress(ValueError, TypeError, AttributeError, RecursionError):
            expires, values = json.loads(base64.urlsafe_b64decode(text + "=="))
            if expires > time.time() and all(isinstance(value, str) for value in values.values()):
                return expires, values
        return None
