"""Finding the LDAP entry that matches a user name."""

import re
import uuid
from collections.abc import Sequence

from loginmod.directories.ldap import group_rules, states
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.search import MAX_ENTRIES, Query, Searcher
from loginmod.directories.ldap.syntax import (
    escape,
    fill_dn,
    fill_filter,
    rdn_value,
    short_name,
)
from loginmod.model.errors import BadCredentialsError
from loginmod.model.text import fold, skeleton

_WINDOWS_USER = "(objectCategory=person)(objectClass=user)"
_MATCHES_SHOWN = 5
#: What a person is called, apart from their login names.
_NAMES = ("cn", "displayName", "mail")
#: What an administrator is shown, and a login does not need.
SHOWN_ATTRIBUTES = (*_NAMES, "pwdReset")
#: Where servers keep an entry's permanent id. 389 and FreeIPA can gain entryUUID in an upgrade,
#: so it comes last, and their ids do not change then.
_STABLE_IDS = ("objectGUID", "ipaUniqueID", "nsUniqueId", "entryUUID")
#: A part of a filter that compares an attribute with the name, such as (mail={username}).
_NAME_TEST = re.compile(r"\(([\w;-]+)(?::[^=()]*)?=([^()]*\{username\}[^()]*)\)")


class Users:
    def __init__(self, options: LdapOptions) -> None:
        self._options = options
        own_id = options.stable_id_attribute
        id_attributes = (own_id,) if own_id else _STABLE_IDS
        self._id_keys = [attribute.lower() for attribute in id_attributes]
        #: Each attribute by which a user is found, and the value that the filter looks for.
        self._name_tests: list[tuple[str, str]] = [
            (short_name(attribute), value)
            for attribute, value in _NAME_TEST.findall(options.user_filter)
        ]
        if options.is_windows and not self._name_tests:
            self._name_tests = [(name, "{username}") for name in ("userPrincipalName", "mail")]
        wanted = [
            *id_attributes,
            *(attribute for attribute, _ in self._name_tests),
            *(["sAMAccountName"] if options.is_windows else []),
            options.user_id_attribute,
            *map(short_name, options.attributes.values()),
            *(states.WINDOWS_ATTRIBUTES if options.is_windows else states.ATTRIBUTES),
            *group_rules.user_attributes(options),
        ]
        self._attributes = tuple(dict.fromkeys(wanted))
        self._bases, scope = _where_users_are(options)
        # In a forest, entries of other domains are dropped later, so the search must go on.
        limit = MAX_ENTRIES + 1 if options.forest else _MATCHES_SHOWN
        self._query = Query(scope, self._attributes, limit)
        self._names_itself = "{username}" in options.user_filter
        #: The filter that every user must match, whichever name they log in with.
        self._rule = re.sub(r"\*?\{username\}\*?", "*", options.user_filter)
        if options.is_windows:
            self._rule += _WINDOWS_USER

    def find(self, searcher: Searcher, name: str) -> Entry | None:
        return _only(name, self._named(searcher, name, self._query))

    def find_all(self, searcher: Searcher, name: str) -> list[Entry]:
        """Return every entry that has this login name or, if none has, this id."""
        query = Query(self._query.scope, self._attributes)
        entries = self._named(searcher, name, query)
        if entries or not self.needs_search_by_id:
            return entries
        return self._with_id(searcher, name, query)

    def containing(self, searcher: Searcher, words: Sequence[str], limit: int) -> list[Entry]:
        """Return up to `limit` users who have each word in some name or mail address."""
        options = self._options
        logins = dict.fromkeys([options.user_id_attribute, *(name for name, _ in self._name_tests)])
        mapped = (options.attributes.get(name) for name in ("mail", "display_name"))
        names = dict.fromkeys([*logins, *_NAMES, *map(short_name, filter(None, mapped))])
        tests = ["".join(f"({name}=*{escape(word)}*)" for name in names) for word in words]
        # A group has a name too, but none to log in with.
        tests.append("".join(f"({name}=*)" for name in logins))
        wanted = "".join(f"(|{each})" for each in tests)
        attributes = tuple(dict.fromkeys([*self._attributes, *SHOWN_ATTRIBUTES]))
        query = Query(self._query.scope, attributes, limit)
        return self._search(searcher, f"(&{wanted}{self._rule})", "", query)[:limit]

    def name_of(self, entry: Entry) -> str:
        """Return a name that finds this entry, where none was typed."""
        aliases = self.aliases(entry) if self._options.java_exact else []
        return aliases[0] if aliases else self._id_of(entry)

    def _named(self, searcher: Searcher, name: str, query: Query) -> list[Entry]:
        options = self._options
        if not options.user_base:
            entry, filter = Entry(fill_dn(options.user_dn, name)), options.user_filter
            filter = fill_filter(filter, username=name)
            read = searcher.read(
                entry, *self._attributes, filter=filter, may_be_hidden=options.bind_is_enough
            )
            return [read] if read else []
        for filter, domain in self._filters(name):
            if found := self._search(searcher, filter, domain, query):
                return found
        return []

    @property
    def needs_search_by_id(self) -> bool:
        """True if `find` may miss a user's id.

        In a forest `find` knows the ids too, and a bare name there is not an id.
        """
        return not (self.ids_are_names or self._options.forest)

    @property
    def ids_are_names(self) -> bool:
        """True if `find` is the way to find a user by id."""
        options = self._options
        if options.java_exact:
            return True
        if not options.user_base:
            return bool(rdn_value(options.user_dn, options.user_id_attribute))
        return not (self._names_itself or options.is_windows)

    def find_by_id(self, searcher: Searcher, user_id: str) -> Entry | None:
        """Find a user by id, which need not be a name that they can log in with."""
        if self.ids_are_names:
            return self.find(searcher, user_id)
        return _only(user_id, self._with_id(searcher, user_id, self._query))

    def _with_id(self, searcher: Searcher, user_id: str, query: Query) -> list[Entry]:
        options, domain, value = self._options, "", user_id
        if options.windows and options.forest:
            domain, value = options.windows.split(user_id)
        return self._search(searcher, self._where(options.user_id_attribute, value), domain, query)

    def find_again(self, searcher: Searcher, user_id: str) -> Entry | None:
        """Find a user by id, even if `user_filter` cannot be written with a wildcard for the name.

        Such a filter uses a matching rule, or an attribute such as eduPersonPrincipalName.
        """
        entry = self.find_by_id(searcher, user_id)
        if entry or self.ids_are_names or not self._names_itself:
            return entry
        entry = self.find(searcher, user_id)
        return entry if entry and self._id_of(entry) == user_id else None

    def _id_of(self, entry: Entry) -> str:
        windows, name = self._options.windows, entry.name(self._options.user_id_attribute)
        return windows.qualified(entry, name) if windows and name else name

    def user_id(self, entry: Entry, typed: str) -> str:
        """Return the entry's user id, which is the same whichever of its names was typed."""
        return self._as_stored(entry, typed) if self._options.java_exact else self._id_of(entry)

    def check_id(self, searcher: Searcher, entry: Entry, typed: str, user_id: str) -> None:
        """Raise unless the result of `user_id` names this user and no other."""
        options, attribute = self._options, self._options.user_id_attribute
        if options.java_exact:
            return
        if not user_id:
            raise searcher.servers.outage(
                f"{entry.dn!r} has no {attribute} that may be read; check user_id_attribute"
            )
        if user_id != typed and options.user_base and fold(user_id) != fold(typed):
            # The typed name was unique. The id must be too, or two people would become one user.
            self.find_by_id(searcher, user_id)

    def _as_stored(self, entry: Entry, typed: str) -> str:
        """Return the one of the entry's names that was typed, as the entry spells it."""
        names = sorted([*self.aliases(entry), *entry.texts(self._options.user_id_attribute)])
        for normalise in (str, fold, skeleton):
            for name in names:
                if normalise(name) == normalise(typed):
                    return name.strip()
        return plain_name(typed)

    def stable_id(self, entry: Entry) -> str | None:
        for key in self._id_keys:
            if values := entry.values.get(key):
                return _id_text(key, min(values))
        return None

    def aliases(self, entry: Entry) -> list[str]:
        """Return the names other than the user id that find this entry, as it spells them."""
        options, names = self._options, []
        for attribute, template in self._name_tests:
            before, _, after = template.partition("{username}")
            for value in entry.texts(attribute):
                # A test such as (mail={username}@example.org) compares only a part of the value.
                names.append(value[len(before) : len(value) - len(after)])
        return names + (options.windows.spellings(entry) if options.windows else [])

    def _filters(self, name: str) -> list[tuple[str, str]]:
        """Return the filters to try in order, each with the Windows domain to keep to, or ""."""
        options, domain = self._options, ""
        if options.windows:
            domain, name = options.windows.split(name)
        if not name:
            return []
        if self._names_itself:
            filter = fill_filter(options.user_filter, username=name)
            return [(f"(&{_WINDOWS_USER}{filter})" if options.windows else filter, domain)]
        if not options.windows:
            return [(self._where(options.user_id_attribute, name), "")]
        tests = options.windows.tests(name, domain)
        return [(self._where(test.attribute, test.value), test.domain) for test in tests]

    def _where(self, attribute: str, value: str) -> str:
        test = f"({attribute}={escape(value)})"
        return f"(&{test}{self._rule})" if self._rule else test

    def _search(self, searcher: Searcher, filter: str, domain: str, query: Query) -> list[Entry]:
        windows, entries = self._options.windows, searcher.find(self._bases, filter, query)
        return [each for each in entries if windows.contains(each, domain)] if windows else entries


def _only(name: str, entries: list[Entry]) -> Entry | None:
    if len(entries) > 1:
        which = "; ".join(sorted(entry.dn for entry in entries)[:_MATCHES_SHOWN])
        raise BadCredentialsError(reason=f"{name!r} matches more than one entry: {which}")
    return entries[0] if entries else None


def plain_name(typed: str) -> str:
    """Return a typed name as a user id, where the stored spelling cannot be read.

    Servers take many spellings for one name, and each would become a user of its own.
    """
    if not (typed.isascii() and typed.isprintable()):
        raise BadCredentialsError(reason="a name that cannot be read back must be plain ASCII")
    return " ".join(typed.split())


def _where_users_are(options: LdapOptions) -> tuple[tuple[str, ...], str]:
    """Return the bases and the scope of a search for a user."""
    if options.user_base:
        return options.user_base, options.user_scope
    # With only a DN template, the users are in the container that the template names.
    before, _, after = options.user_dn.rpartition("{username}")
    # The template cannot reach a user who was moved further down, as leavers often are.
    return (after.partition(",")[2].strip(),), options.user_scope if "," in before else "one"


def _id_text(key: str, value: bytes) -> str:
    if key == "objectguid" and len(value) == 16:
        return str(uuid.UUID(bytes_le=value))
    return text if value.isascii() and (text := value.decode()).isprintable() else value.hex()
