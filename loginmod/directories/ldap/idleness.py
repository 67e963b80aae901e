"""OpenLDAP's lock on an account that has had no bind for `pwdMaxIdle` seconds.

The entry does not show this lock. The server works it out at each bind, so a look-up must too.
"""

import logging
import time

from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.search import Query, Searcher
from loginmod.directories.ldap.states import number_in, unix_time
from loginmod.directories.ldap.syntax import Url, is_under
from loginmod.model.errors import AccountLockedError

log = logging.getLogger("loginmod")

#: How long the result of a search for all policies is reused.
CACHE_SECONDS = 60
_RULES = "pwdLockout", "pwdMaxIdle"
_WITH_A_LIMIT = "(&(objectClass=pwdPolicy)(pwdMaxIdle=*))"
_ROOT_DSE = Query("base", ("namingContexts",), may_be_hidden=True)
_ALL_POLICIES = Query("subtree", _RULES, may_be_hidden=True)


class Idleness:
    def __init__(self, options: LdapOptions, searcher: Searcher) -> None:
        self._options, self._searcher = options, searcher
        #: For each server, base and filter: when the result expires, and its entries.
        self._cache: dict[tuple[Url | None, str, str], tuple[float, list[Entry]]] = {}
        self._reported: set[str] = set()

    def check(self, entry: Entry) -> None:
        if not (last := entry.text("pwdLastSuccess") or entry.text("pwdChangedTime")):
            return
        dn = entry.text("pwdPolicySubentry") or self._options.password_policy_dn
        # OpenLDAP does not tell which policy is its default, so any might be.
        for policy in self._named(dn, entry) if dn else self._in_same_database(entry):
            longest = number_in(policy, "pwdMaxIdle")
            locks = longest and policy.text("pwdLockout").upper() == "TRUE"
            if locks and not time.time() < unix_time(last) + longest and self._records_binds(entry):
                advice = "" if dn else "; if that is not its policy, set password_policy_dn"
                raise AccountLockedError(
                    reason=f"{entry.dn!r}: the account is locked, since it has had no bind within "
                    f"the pwdMaxIdle of {policy.dn!r}{advice}"
                )

    def _named(self, dn: str, user: Entry) -> list[Entry]:
        if policy := self._searcher.read(
            Entry(dn, origin=user.origin), *_RULES, may_be_hidden=True
        ):
            return [policy]
        if dn not in self._reported:
            self._reported.add(dn)
            log.warning("the policy %r may not be read, so look-ups miss its pwdMaxIdle", dn)
        return []

    def _in_same_database(self, user: Entry) -> list[Entry]:
        """Return the policies with a limit. The server's other databases are not searched."""
        server = user.origin
        roots = self._cached(server, "", "(objectClass=*)", _ROOT_DSE)
        bases = (base for root in roots for base in root.texts("namingContexts"))
        return [
            policy
            for base in bases
            if is_under(user.dn, base)
            for policy in self._cached(server, base, _WITH_A_LIMIT, _ALL_POLICIES)
        ]

    def _cached(self, server: Url | None, base: str, filter: str, query: Query) -> list[Entry]:
        key = server, base, filter
        expires_at, entries = self._cache.get(key, (0.0, []))
        if time.monotonic() >= expires_at:
            entries = self._searcher.find_locally(server, base, filter, query)
            self._cache[key] = time.monotonic() + CACHE_SECONDS, entries
        return entries

    def _records_binds(self, user: Entry) -> bool:
        """False if the server has `lastbind` off, and so locks nobody as idle.

        The service account has just bound, so its own entry shows whether binds are recorded.
        """
        if user.text("pwdLastSuccess") or not self._options.bind_dn:
            return True
        own = Entry(self._options.bind_dn, origin=user.origin)
        found = self._searcher.read(own, "pwdLastSuccess", may_be_hidden=True)
        return found is None or bool(found.text("pwdLastSuccess"))
