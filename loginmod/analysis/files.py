"""Faults in the users, groups and role-mapping files that a configuration names.

A finding quotes nothing from these files. In a damaged line, even the name may be a password.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from loginmod.analysis.findings import Finding, finding
from loginmod.analysis.pasted import RETYPE, UNQUOTE, has_no_break_space, is_quoted
from loginmod.config.security import Security
from loginmod.directories import hashes
from loginmod.directories.accounts import StoredUser
from loginmod.directories.file import formats
from loginmod.directories.file.directory import FileDirectory
from loginmod.directories.file.watched import MAX_FILE
from loginmod.engine.domain import domain_of
from loginmod.formats.convert import Places
from loginmod.formats.fences import fence_lines
from loginmod.formats.node import Node
from loginmod.formats.properties import parse_properties
from loginmod.formats.text import read_commented
from loginmod.model.text import fold, printable
from loginmod.modules.role_mapping import RoleMapping

#: How many findings of one kind are listed for one file.
MAX_LISTED = 20

# Unix tools lock an account with ! or * before its hash. MySQL's hashes also start with *.
_LOCKED = re.compile(r"(?i)(\{crypt\})?(!|\*(?![0-9a-f]{40}$))")
_FIXES = {
    "empty-users-file": "add a user, or check the path",
    "repeated-user": "remove or rename one of them",
    "unusable-hash": "make a new hash with `loginmod hash`",
    "quoted-password": UNQUOTE,
    "no-break-space": RETYPE,
    "markdown-fence": "remove the line",
}
_NO_BREAK = "a group or role has a no-break space, which only looks like a space"


class _Fault(NamedTuple):
    id: str
    line: int | None
    message: str


def file_findings(security: Security, places: Places) -> Iterator[Finding]:
    for directory in map(security.directory, security.directory_names):
        if isinstance(directory, FileDirectory):
            options, node = directory.options, places.of(directory)
            yield from _listed(_users_faults(options), options.path, node)
            if path := options.groups_path:
                yield from _listed(_groups_faults(path, options), path, node)
    for name in security.domain_names:
        for entry in domain_of(security, name).all_entries():
            if isinstance(entry.options, RoleMapping.Options) and (path := entry.options.file):
                faults = _mapping_faults(path, entry.options.java_exact)
                yield from _listed(faults, path, places.of(path), name)


def _listed(
    faults: Iterable[_Fault], path: Path, node: Node, domain: str | None = None
) -> Iterator[Finding]:
    counts: Counter[str] = Counter()
    file = printable(str(path))
    for fault in dict.fromkeys(faults):
        counts[fault.id] += 1
        if counts[fault.id] <= MAX_LISTED:
            place = f"{file}:{fault.line}" if fault.line else file
            yield finding(fault.id, node, f"{place}: {fault.message}", _FIXES[fault.id], domain)
    for id, count in counts.items():
        if count > MAX_LISTED:
            message = f"{file}: {count - MAX_LISTED:,} more of this kind"
            yield finding(id, node, message, _FIXES[id], domain)


def _users_faults(options: FileDirectory.Options) -> Iterator[_Fault]:
    text = read_commented(options.path, MAX_FILE, options.encoding)
    # In YAML that loads, a fence can only be part of a string.
    fences = [] if options.format == "yaml" else list(_fences(text))
    yield from fences
    skipped = {fence.line for fence in fences}
    first_lines: dict[str, int | None] = {}
    for account in formats.USERS[options.format](options.file(text, options.path)):
        if account.line in skipped:
            continue
        name = fold(account.user_id)
        if name in first_lines:
            message = f"this user is also on line {first_lines[name]}, so neither can log in"
            yield _Fault("repeated-user", account.line, message)
        first_lines.setdefault(name, account.line)
        yield from _account_faults(account, options.password_format)
    if not first_lines:
        yield _Fault("empty-users-file", None, "there are no users in this file")


def _account_faults(account: StoredUser, unmarked: hashes.PasswordFormat) -> Iterator[_Fault]:
    if any(has_no_break_space(str(each)) for each in account.memberships):
        yield _Fault("no-break-space", account.line, _NO_BREAK)
    stored = account.password_hash.strip()
    if not account.enabled or not stored or _LOCKED.match(stored):
        return
    # Jetty's roles follow the password on its line, so the closing quote may come after a role.
    if is_quoted(stored) or any(is_quoted(f"{stored},{each}") for each in account.memberships):
        message = "this user's password is in quotes, which are read as part of it"
        yield _Fault("quoted-password", account.line, message)
    elif cause := hashes.why_unusable(account.password_hash, unmarked):
        yield _Fault("unusable-hash", account.line, f"no password can match: {cause}")


def _groups_faults(path: Path, options: FileDirectory.Options) -> Iterator[_Fault]:
    text = read_commented(path, MAX_FILE, options.encoding)
    yield from _fences(text)
    for _, group, line in formats.GROUPS[options.format](options.file(text, path)):
        if has_no_break_space(group.strip()):
            yield _Fault("no-break-space", line, _NO_BREAK)


def _mapping_faults(path: Path, java_exact: bool) -> Iterator[_Fault]:
    text = read_commented(path, encoding="latin-1" if java_exact else "utf-8")
    yield from _fences(text)
    for line in parse_properties(text, path, java_exact=java_exact):
        if any(map(has_no_break_space, [line.key, *line.items(path)])):
            yield _Fault("no-break-space", line.line, _NO_BREAK)


def _fences(text: str) -> Iterator[_Fault]:
    for line in fence_lines(text):
        yield _Fault("markdown-fence", line, "this Markdown code fence is read as a name")
