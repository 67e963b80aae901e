"""Parsers for each format of users file, and for the group files that some formats use."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from loginmod.directories.accounts import StoredUser, WrittenUser
from loginmod.directories.hashes import UNSALTED, Salting
from loginmod.formats.convert import Converter
from loginmod.formats.fences import naming_fence
from loginmod.formats.properties import Property, parse_properties, split_list
from loginmod.formats.text import refuse_bad_bytes
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.model.errors import ConfigError
from loginmod.model.membership import Membership

MAX_YAML_VALUES = 2_000_000

#: Tuples of (user name, group name or path, line number).
Grants = Iterator[tuple[str, str, int]]

_KARAF_GROUP = "_g_:"
_WILDFLY_LINE = re.compile(r"(?>\\[^tnrf]|[^\\=: \t])*+[ \t]*[=:](?>\\[^tnrf]|[^\\])*+")
_REALM_COMMENT = re.compile(r"(?m)^[ \t]*#.*?\$REALM_NAME=([^$\n]*)\$")


class File(NamedTuple):
    """A file's text, and the directory's options that say how to read it."""

    text: str
    path: Path
    java_exact: bool = False
    digest_realm: str | None = None
    #: True if `password_format` names a digest.
    has_digests: bool = False

    def properties(self) -> Iterator[Property]:
        return parse_properties(self.text, self.path, java_exact=self.java_exact)


def yaml_users(file: File) -> Iterator[StoredUser]:
    text, path = file.text, file.path
    root, converter = parse_yaml(text, str(path), MAX_YAML_VALUES), Converter(path.parent)
    if root.raw.value is None:
        raise root.error("the file is empty; it needs at least the key 'users'")
    fields = root.fields(["version", "users"])
    if "version" in fields and converter.convert(int, fields["version"]) != 1:
        raise fields["version"].error("this release reads version 1")
    if "users" not in fields:
        raise root.missing("users")
    for name, node in fields["users"].mapping().items():
        user = converter.build(WrittenUser, node)
        password = user.password.reveal() if user.password else ""
        line = (node.key or node.raw).line
        yield StoredUser(name, password, user.enabled, user.groups, user.attributes, line)


def htpasswd_users(file: File) -> Iterator[StoredUser]:
    for number, name, rest in _colon_lines(file.text, file.path, "name:hash"):
        # Servers allow a comment after a hash and a second colon. Plain text, and the
        # schemes that do not start with $ or {, may have colons of their own.
        stored = rest.strip()
        if stored.startswith(("$", "{")):
            stored = stored.partition(":")[0]
        refuse_bad_bytes(name + stored, str(file.path), number)
        yield StoredUser(name, stored, line=number)


def htpasswd_groups(file: File) -> Grants:
    for number, group, users in _colon_lines(file.text, file.path, "group: user user"):
        refuse_bad_bytes(group + users, str(file.path), number)
        yield from ((user, group, number) for user in users.split())


def properties_users(file: File) -> Iterator[StoredUser]:
    for line in file.properties():
        salting = _realm_salting(line.key, file.digest_realm)
        yield StoredUser(line.key, line.value, line=line.line, salting=salting)


def _realm_salting(user: str, realm: str | None) -> Salting:
    return UNSALTED if realm is None else Salting(before=f"{user}:{realm}:".encode())


def properties_groups(file: File) -> Grants:
    # `john.Roles` is JBoss's long form of `john`. Its other role groups, such as
    # `john.CallerPrincipal`, are not roles. They keep their suffix, so they match no real user.
    for line in file.properties():
        for role in line.items(file.path):
            yield line.key.removesuffix(".Roles"), role, line.line


def wildfly_users(file: File) -> Iterator[StoredUser]:
    """Read a file of WildFly's `add-user`, where a comment names the realm of the digests."""
    realm = file.digest_realm
    if realm is not None and (named := _REALM_COMMENT.findall(file.text)):
        realm = named[-1]
    if file.java_exact:
        _refuse_unclear_lines(file)
    for line in file.properties():
        salting = _realm_salting(line.key, realm)
        yield StoredUser(line.key, line.value.strip(), line=line.line, salting=salting)


def _refuse_unclear_lines(file: File) -> None:
    """Refuse a line that gives one user or password to Elytron, and another to older WildFly."""
    for number, line in enumerate(map(str.strip, file.text.split("\n")), 1):
        if line and line[0] not in "#!" and not _WILDFLY_LINE.fullmatch(line):
            message = (
                r"expected name=password on one line; put \ before a backslash or a name's space"
            )
            raise ConfigError(message, str(file.path), number)


def wildfly_groups(file: File) -> Grants:
    for line in file.properties():
        yield from ((line.key, role, line.line) for role in split_list(line.value))


def jetty_users(file: File) -> Iterator[StoredUser]:
    for line in file.properties():
        password, _, roles = line.value.partition(",")
        groups = frozenset(map(Membership.named, split_list(roles)))
        yield StoredUser(line.key, password.strip(), memberships=groups, line=line.line)


def karaf_users(file: File) -> Iterator[StoredUser]:
    """Read `user = password,role,_g_:group` and `_g_\\:group = group,role` lines."""
    lines = list(file.properties())
    roles_of = {line.key: split_list(line.value.partition(",")[2]) for line in lines}
    for line in lines:
        if line.key.startswith(_KARAF_GROUP):
            continue
        roles: set[str] = set()
        for name in roles_of[line.key]:
            roles.update(roles_of.get(name, ()) if name.startswith(_KARAF_GROUP) else [name])
        password = line.value.partition(",")[0]
        if digest := re.fullmatch(r"\{CRYPT\}(.+)\{CRYPT\}", password):
            password = digest[1] if file.has_digests else password
        groups = frozenset(map(Membership.named, roles))
        yield StoredUser(line.key, password, memberships=groups, line=line.line)


def activemq_groups(file: File) -> Grants:
    for line in file.properties():
        yield from ((user, line.key, line.line) for user in line.items(file.path))


def _colon_lines(text: str, path: Path, form: str) -> Iterator[tuple[int, str, str]]:
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and not line.startswith("#"):
            name, colon, rest = line.partition(":")
            if not (name and colon):
                raise naming_fence(ConfigError(f"expected {form}", str(path), number), text)
            yield number, name.strip(), rest


USERS = {
    "yaml": yaml_users,
    "htpasswd": htpasswd_users,
    "properties": properties_users,
    "jetty": jetty_users,
    "activemq": properties_users,
    "wildfly": wildfly_users,
    "karaf": karaf_users,
}
GROUPS = {
    "htpasswd": htpasswd_groups,
    "properties": properties_groups,
    "activemq": activemq_groups,
    "wildfly": wildfly_groups,
}
