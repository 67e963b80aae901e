"""Translators for Karaf's login modules."""

import re

from loginmod.importer import sql
from loginmod.importer.files import file_directory
from loginmod.importer.jboss import digest_format
from loginmod.importer.ldap import Ldap, as_filter
from loginmod.importer.output import Json, OptionReader, UntranslatableError


def properties(source: OptionReader) -> list[Json]:
    path = source.file("users")
    stored = _password_format(source, wrapper="{CRYPT}")
    return _password(source, file_directory(source, stored, format="karaf", path=path))


def database(source: OptionReader) -> list[Json]:
    source.ignore(*(name for name in source.module.options if re.match("insert|delete", name)))
    source.ignore("query.user")
    passwords = "SELECT PASSWORD FROM USERS WHERE USERNAME=?"
    roles = sql.groups_query(source, "query.role", "SELECT ROLE FROM ROLES WHERE USERNAME=?", 1)
    source.warn("a role that starts with _g_: is left out, and so are the roles of that group")
    directory = {
        "type": "sql",
        "url": sql.data_source(source, source.needed("datasource")),
        "password_query": sql.password_query(source, "query.password", passwords),
        "groups_query": f"WITH found (role_name) AS ({roles}) "
        r"SELECT role_name FROM found WHERE SUBSTR(role_name, 1, 4) <> '_g_\:'",
        "password_format": _password_format(source, wrapper=""),
    }
    return _password(source, directory)


def ldap(source: OptionReader) -> list[Json]:
    source.ignore("initial.context.factory", "initialContextFactory", "connection.protocol")
    source.ignore("disableCache", "usernames.trim", "user.pubkey.attribute")
    source.ignore("ignorePartialResultException")
    source.ignore(
        *(name for name in source.module.options if name.startswith(("ssl.", "encryption.")))
    )
    source.drop("allowEmptyPasswords", "an empty password is always refused")
    url, ssl = source.needed("connection.url"), source.switch("ssl")
    directory = Ldap(source, url, ssl=ssl, mechanism="authentication")
    directory.bind_as("connection.username", "connection.password")
    base, filter = source.text("user.base.dn"), source.needed("user.filter")
    subtree = source.switch("user.search.subtree")
    directory.users(base, as_filter(filter.replace("%u", "{username}")), subtree=subtree)
    _roles(source, directory, base)
    source.warn_if_java_skips()
    return _password(source, directory.options)


def _roles(source: OptionReader, directory: Ldap, user_base: str) -> None:
    base, subtree = source.text("role.base.dn"), source.switch("role.search.subtree")
    name, mapping = source.text("role.name.attribute"), source.text("role.mapping")
    # %dn is the user's DN without the base.
    filter = re.sub(rf"(?i)%fqdn|%dn,{re.escape(user_base)}", "{dn}", source.text("role.filter"))
    if "%dn" in filter or "${" in mapping:
        raise UntranslatableError("role.filter has a bare %dn, or role.mapping is a variable")
    if not (filter and name):
        return
    directory.groups(base, as_filter(filter.replace("%u", "{user_id}")), name, subtree=subtree)
    for rule in mapping.split(";"):
        if "=" not in rule:
            continue
        group, _, roles = rule.rpartition("=")
        table = directory.options.setdefault("group_map", {})
        table.setdefault(group.strip(), []).extend(source.groups(roles))


def no_password(source: OptionReader) -> list[Json]:
    if source.must_pass and "Publickey" in source.module.code:
        raise UntranslatableError("it demands an SSH key")
    return source.leave_out("it checks no password")


def _password_format(source: OptionReader, wrapper: str) -> str:
    name, algorithm = source.word("encryption.name", "basic"), source.word("encryption.algorithm")
    encoding = source.word("encryption.encoding", "hex").replace("hexadecimal", "hex")
    ends = {source.text("encryption.prefix"), source.text("encryption.suffix")}
    if not source.switch("encryption.enabled"):
        return "literal"
    if name != "basic" or ends not in ({""}, {wrapper}):
        raise UntranslatableError("its way of hashing passwords is not supported")
    return digest_format(algorithm, encoding)


def _password(source: OptionReader, directory: Json) -> list[Json]:
    source.ignore("debug", "detailed.login.exception", "role.discriminator")
    source.drop("role.policy", "roles have their plain names")
    return source.password(directory)
