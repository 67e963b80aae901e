"""The directory for `type: file`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeVar

import attrs

from loginmod.contracts.summaries import AccountSummary, has_words
from loginmod.directories import hashes
from loginmod.directories.accounts import AccountDirectory, HashOptions, StoredUser
from loginmod.directories.file import formats
from loginmod.directories.file.watched import WatchedFile
from loginmod.model.errors import ConfigError, DirectoryUnavailableError
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.text import fold

T = TypeVar("T")

Format = Literal["yaml", "htpasswd", "properties", "jetty", "activemq", "wildfly", "karaf"]
#: What a groups file gives each user, by folded name: the name as it is written, and a group.
#: Text stands for a role that starts or ends with a space, which no group can.
_Grants = dict[str, set[tuple[str, Membership | str]]]

_ENDINGS = {"yaml": "yaml", "yml": "yaml", "htpasswd": "htpasswd", "properties": "properties"}


class FileDirectory(AccountDirectory):
    """Users in a file. It is read-only, as loginmod never writes to a file that people edit."""

    @attrs.frozen
    class Options(HashOptions):
        path: Path
        format: Format = attrs.field()
        groups_path: Path | None = None
        group_paths: bool = True
        password_format: hashes.PasswordFormat = "auto"
        java_exact: bool = False
        encoding: str = "utf-8"
        digest_realm: str | None = None
        ignore_groups: bool = False

        @format.default
        def _from_name(self) -> str:
            if (ending := self.path.name.lower().rpartition(".")[2]) not in _ENDINGS:
                raise ValueError("give 'format', since the end of 'path' does not tell it")
            return _ENDINGS[ending]

        @property
        def _has_digests(self) -> bool:
            return self.password_format in hashes.DIGEST_FORMATS

        def file(self, text: str, path: Path) -> formats.File:
            return formats.File(text, path, self.java_exact, self.digest_realm, self._has_digests)

        def __attrs_post_init__(self) -> None:
            if self.java_exact and self.format in ("yaml", "htpasswd"):
                raise ValueError("'java_exact' is only for the formats that are properties files")
            is_jboss = self.format in ("properties", "wildfly")
            if self.digest_realm is not None and not (is_jboss and self._has_digests):
                raise ValueError(
                    "'digest_realm' needs the format properties or wildfly, "
                    "and a password_format such as md5-hex"
                )
            if self.ignore_groups and self.groups_path:
                raise ValueError("'ignore_groups' and 'groups_path' do not go together")
            if self.groups_path and self.format not in formats.GROUPS:
                raise ValueError(
                    "'groups_path' is not for this format, where each user lists groups"
                )
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise ValueError("'encoding' is unknown; try latin-1 or cp1252") from None

    options: Options
    can_list = True

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, options)
        self._users = WatchedFile(options.path, options.encoding, self._parse_users)
        self._grants = options.groups_path and WatchedFile(
            options.groups_path, options.encoding, self._parse_groups
        )

    def _parse_users(self, text: str) -> dict[str, list[StoredUser]]:
        users, options = defaultdict(list), self.options
        for account in formats.USERS[options.format](options.file(text, options.path)):
            if options.ignore_groups:
                account = attrs.evolve(account, memberships=frozenset())
            users[fold(account.user_id)].append(account)
            if hashes.is_usable(account.password_hash, options.password_format):
                self._decoy = account
        return dict(users)

    def _parse_groups(self, text: str) -> _Grants:
        options, path = self.options, self.options.groups_path or Path()
        grants: _Grants = defaultdict(set)
        read = Membership.stored if options.group_paths else Membership.named
        for user, group, line in formats.GROUPS[options.format](options.file(text, path)):
            keeps_spaces = options.java_exact and group != group.strip()
            try:
                grants[fold(user)].add((user, group if keeps_spaces else read(group)))
            except ValueError as error:
                raise ConfigError(str(error), str(path), line) from None
        return dict(grants)

    def _accounts(self, username: str, *, with_password: bool) -> Sequence[StoredUser]:
        accounts = self._current(self._users).get(fold(username), ())
        # Two names that differ only in letter case stay ambiguous even with `java_exact`. They
        # would share one second factor and each other's tokens.
        if self.options.java_exact and all(each.user_id != username for each in accounts):
            return ()
        return accounts

    def search(self, words: Sequence[str], after: str, limit: int) -> list[AccountSummary]:
        users, found = self._current(self._users), list[AccountSummary]()
        for name in sorted(name for name in users if name > fold(after)):
            account = users[name][0]
            values = (value for each in account.attributes.values() for value in each)
            if len(found) < limit and has_words([name, *values], words):
                found.append(self._summary(account))
        return found

    def _roles(self, account: StoredUser) -> frozenset[str]:
        return frozenset(each for each in self._given(account.user_id) if isinstance(each, str))

    def _groups(self, account: StoredUser) -> frozenset[Membership]:
        return account.memberships | self._granted(account.user_id)

    def memberships(self, user_id: str) -> frozenset[Membership]:
        # A user whose password is checked elsewhere may be listed in the groups file alone.
        return super().memberships(user_id) | self._granted(user_id)

    def _subjects_groups(self, user: Identity) -> frozenset[Membership]:
        account = self.lookup(user.user_id)
        if account is not None and account.user_id == user.user_id:
            return account.memberships
        return self._granted(user.user_id, exactly=True)

    def _granted(self, user_id: str, *, exactly: bool = False) -> frozenset[Membership]:
        given = self._given(user_id, exactly=exactly)
        return frozenset(each for each in given if isinstance(each, Membership))

    def _given(self, user_id: str, *, exactly: bool = False) -> list[Membership | str]:
        grants = self._current(self._grants) if self._grants else {}
        any_case = not (exactly or self.options.java_exact)
        lines = grants.get(fold(user_id), ())
        return [group for name, group in lines if name == user_id or any_case]

    def _current(self, file: WatchedFile[T]) -> T:
        try:
            return file.current()
        except ConfigError as error:
            message = f"directory {self.name!r} is unavailable: {error}"
            raise DirectoryUnavailableError(message) from None
