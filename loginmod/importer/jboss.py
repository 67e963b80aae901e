"""Translators for JBoss's login modules over files and databases."""

import os

from loginmod.engine.flags import RULES
from loginmod.formats.properties import read_lists
from loginmod.importer import sql
from loginmod.importer.files import file_directory
from loginmod.importer.output import Json, OptionReader, UntranslatableError, readable
from loginmod.importer.stacking import stacked_password, stacks
from loginmod.model.errors import ConfigError

_DIGESTS = {"md5": "md5", "sha": "sha1", "sha1": "sha1", "sha256": "sha256", "sha512": "sha512"}


def digest_format(algorithm: str, encoding: str) -> str:
    """Return the `password_format` for a digest and its encoding, both in lower case."""
    digest = _DIGESTS.get(algorithm.replace("-", ""))
    if not (digest and encoding in ("hex", "base64")):
        raise UntranslatableError("its way of hashing passwords is not supported")
    return f"{digest}-{encoding}"


def check_charset(source: OptionReader, option: str) -> None:
    if source.word(option, "utf-8") not in ("utf-8", "utf8"):
        source.warn("passwords are hashed as UTF-8, so one that is not ASCII will not match")


def server_internal(source: OptionReader) -> list[Json]:
    # Remoting steps aside when a user gives a password. The others pass.
    if "remoting" not in source.module.code.lower():
        source.refuse_early_end()
    return source.leave_out("it serves the Java server itself, and checks no user's password")


def users_roles(source: OptionReader) -> list[Json]:
    return _properties(source, _password_format(source))


def realm_users_roles(source: OptionReader) -> list[Json]:
    source.ignore("hashAlgorithm", "hashEncoding", "hashStorePassword")
    realm = source.text("realm", "ApplicationRealm")
    return _properties(source, "md5-hex", digest_realm=realm)


def _properties(source: OptionReader, stored_as: str, **options: str) -> list[Json]:
    if source.text("roleGroupSeperator", ".") != ".":
        raise UntranslatableError("roleGroupSeperator is not a dot")
    users = _file(source, "users")
    roles = _file(source, "roles")
    is_missing = "${" not in roles and not os.path.isabs(roles)
    if is_missing and os.path.isabs(users):
        source.warn("the roles file is not beside the users file, so nobody has a role from it")
    else:
        options["groups_path"] = roles
    directory = file_directory(source, stored_as, format="properties", path=users, **options)
    return stacked_password(source, directory)


def _file(source: OptionReader, kind: str) -> str:
    """Return a file or, as in JBoss, its default if the file is missing."""
    option, fallback = f"{kind}Properties", f"default{kind.title()}Properties"
    usual = f"{kind}.properties"

    def is_here(name: str) -> bool:
        return bool(name) and os.path.isfile(source.output.base / name)

    name = source.text(option, usual)
    if is_here(source.text(fallback)) and not (is_here(name) or "/" in name or "${" in name):
        source.warn(f"{name} was not found, so {fallback} is used, as in JBoss")
        return source.file(fallback)
    source.drop(fallback, f"JBoss reads it only if {option} is missing")
    return source.file(option, usual)


def database(source: OptionReader) -> list[Json]:
    source.ignore("suspendResume", "transactionManagerJndiName", "dsJndiName", "principalsQuery")
    name = source.module.options.get("dsJndiName", "java:/DefaultDS").strip()
    directory: Json = {"type": "sql", "url": sql.data_source(source, name)}
    password_format = _password_format(source)
    # When the module is only used to add roles, its principalsQuery is often a dummy.
    roles_only = stacks(source) and any(each.certain for each in source.earlier)
    if not (roles_only and source.has("rolesQuery")):
        default = "select Password from Principals where PrincipalID=?"
        directory["password_query"] = sql.password_query(source, "principalsQuery", default)
        directory["password_format"] = password_format
    if not source.text("rolesQuery"):
        source.warn("there is no rolesQuery, so it gives no roles")
        return stacked_password(source, directory)
    directory["groups_query"] = sql.groups_query(source, "rolesQuery")
    # JBoss refuses a user without a role row in `commit`, so by then the module has passed.
    has_passed = roles_only and source.flag == "sufficient"
    if not (source.has("unauthenticatedIdentity") or has_passed):
        directory["require_groups"] = True
        if not (source.must_pass or roles_only) and source.others:
            source.warn(
                "a user with no role row fails this module, so a later one may admit them; "
                "JBoss notices only after the stack has run"
            )
    return stacked_password(source, directory)


def role_mapping(source: OptionReader) -> list[Json]:
    source.ignore("password-stacking")
    file, replace = source.file("rolesProperties"), source.switch("replaceRole")
    source.refuse_early_end()
    _check_chains(source, file, replace)
    if (
        source.must_pass
        and not source.is_last
        and not any(RULES[each.flag].failure_refuses for each in source.earlier)
    ):
        source.warn("it must pass, so it refuses a user whom only a later module verifies")
    return [source.entry("role-mapping", file=file, replace=replace, java_exact=True)]


def _check_chains(source: OptionReader, file: str, replace: bool) -> None:
    """JBoss applies the lines one after another, in no fixed order. We apply them all at once."""
    if (path := readable(file)) is None:
        if replace:
            source.warn("check that no role in its file is both given and replaced; JBoss drops it")
        return
    try:
        table = dict(read_lists(path, java_exact=True))
    except ConfigError as error:
        raise UntranslatableError(str(error)) from None
    if any(role in table for roles in table.values() for role in roles):
        if replace:
            raise UntranslatableError("a role in its file is both given and replaced")
        source.warn("a role that its file gives is not mapped again, as it may be in JBoss")


def _password_format(source: OptionReader) -> str:
    source.refuse("digestCallback", "storeDigestCallback", "hashStorePassword", "passwordIsA1Hash")
    source.drop("ignorePasswordCase", "the case of a password counts")
    check_charset(source, "hashCharset")
    algorithm, encoding = source.word("hashAlgorithm"), source.word("hashEncoding", "base64")
    if "hashAlgorithm" in source.module.options and not algorithm:
        raise UntranslatableError("hashAlgorithm is empty, so JBoss admits nobody")
    if not source.switch("hashUserPassword", True) and algorithm:
        raise UntranslatableError("it takes the hash itself as the password")
    return digest_format(algorithm, encoding) if algorithm else "literal"
