"""Searching for LDAP users by parts of their names, and describing them to an administrator."""

from collections.abc import Sequence

import attrs

from loginmod.contracts.summaries import AccountSummary, blocked
from loginmod.directories.ldap import states
from loginmod.directories.ldap.idleness import Idleness
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.search import Searcher
from loginmod.directories.ldap.syntax import short_name
from loginmod.directories.ldap.users import Users
from loginmod.model.errors import AccountStateError
from loginmod.model.identity import Identity
from loginmod.model.text import attribute_text, fold


@attrs.frozen
class Summaries:
    _directory: str
    _options: LdapOptions
    _users: Users
    #: It has connections of its own. A search for a part of a name can be slow without an index,
    #: and must neither use up those of the logins nor make them avoid the server.
    searcher: Searcher
    _idleness: Idleness = attrs.field(init=False)

    @_idleness.default
    def _default_idleness(self) -> Idleness:
        return Idleness(self._options, self.searcher)

    def search(self, words: Sequence[str], limit: int) -> list[AccountSummary]:
        entries = self._users.containing(self.searcher, words, limit)
        found = [self.of(each, name) for each in entries if (name := self._users.name_of(each))]
        return sorted(found, key=lambda each: fold(each.identity.user_id))

    def of(self, entry: Entry, user_id: str) -> AccountSummary:
        """Describe an entry, without its groups."""
        options, users = self._options, self._users
        # A site's own second factor may need any of the attributes that a login gives it.
        sources = {"display_name": "displayName", "mail": "mail", **options.attributes}
        attributes = {
            name: list(map(attribute_text, entry.values.get(short_name(source).lower(), ())))
            for name, source in sources.items()
        }
        attributes["display_name"] = attributes["display_name"] or entry.texts("cn")
        identity = Identity(
            user_id,
            attributes={name: values for name, values in attributes.items() if values},
            directory=self._directory,
            stable_id=users.stable_id(entry),
        )
        try:
            states.check_usable(entry)
            states.check_unlocked(entry, self.searcher, options.password_policy_dn)
            self._idleness.check(entry)
            states.check_not_reset(entry)
            if options.password_ageing:
                states.check_password_age(entry)
        except AccountStateError as error:
            return blocked(identity, error)
        return AccountSummary(identity)
