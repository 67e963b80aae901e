"""Translators for WildFly's realms, whose options `wildfly_file` has gathered."""

from loginmod.importer import sql
from loginmod.importer.files import file_directory
from loginmod.importer.jboss import check_charset, digest_format
from loginmod.importer.ldap import Ldap, as_filter
from loginmod.importer.output import Json, OptionReader, UntranslatableError
from loginmod.importer.stacking import stacked_password


def realm_direct(source: OptionReader) -> list[Json]:
    return stacked_password(source, _files(source))


def properties_realm(source: OptionReader) -> list[Json]:
    return _realm(source, _files(source))


def _files(source: OptionReader) -> Json:
    realm, encoding = source.text("digest-realm-name"), source.word("hash-encoding", "hex")
    check_charset(source, "hash-charset")
    source.ignore("groups")
    options: Json = {"format": "wildfly", "path": source.file("users")}
    if source.has("groups"):
        options["groups_path"] = source.file("groups")
    if source.switch("plain-text"):
        return file_directory(source, "literal", **options)
    # The file's own comment names the realm. Without one, Elytron would not start.
    options["digest_realm"] = realm or "ApplicationRealm"
    return file_directory(source, digest_format("md5", encoding), **options)


def jdbc_realm(source: OptionReader) -> list[Json]:
    check_charset(source, "hash-charset")
    directory: Json = {"type": "sql", "url": sql.data_source(source, source.needed("data-source"))}
    if source.switch("only-roles"):
        source.ignore(*source.module.options)
    else:
        column = _column(source, "password-index")
        directory["password_format"] = _password_format(source)
        directory["password_query"] = sql.password_query(source, "sql", column=column)
    if source.has("sql for roles"):
        column = _column(source, "index")
        directory["groups_query"] = sql.groups_query(source, "sql for roles", column=column)
    elif source.switch("only-roles"):
        return source.leave_out("it gives no roles")
    return _realm(source, directory)


def _column(source: OptionReader, option: str) -> int:
    if not (number := source.word(option)).isdecimal() or len(number) > 4:
        raise UntranslatableError(f"{option} is not the number of a column")
    return int(number)


def _password_format(source: OptionReader) -> str:
    mapper = source.word("mapper")
    if mapper == "simple-digest-mapper":
        algorithm = source.word("algorithm", "md5").removeprefix("simple-digest-")
        return digest_format(algorithm, source.word("hash-encoding", "base64"))
    if mapper not in ("clear-password-mapper", "modular-crypt-mapper"):
        raise UntranslatableError(f"{mapper} keeps a hash in several columns")
    return "literal" if mapper == "clear-password-mapper" else "auto"


def ldap_realm(source: OptionReader) -> list[Json]:
    source.ignore("enable-connection-pooling", "connection-timeout", "read-timeout", "ssl-context")
    source.ignore("hash-encoding", "hash-charset")
    source.refuse("authentication-context", "module")
    source.drop("allow-blank-password", "an empty password is always refused")
    if source.word("referral-mode") == "follow":
        source.warn("referrals are followed only to referral_urls")
    binds, reads = source.switch("direct-verification"), source.switch("user-password-mapper")
    if not (binds or source.switch("only-roles")):
        if not reads:
            raise UntranslatableError("it has no way to check a password")
        source.warn("Elytron reads the password attribute; here the server checks the password")
    directory = Ldap(source, source.needed("url"), ssl=False, mechanism="authentication-level")
    directory.bind_as("principal", "password")
    base, attribute = source.text("search-base-dn"), source.needed("rdn-identifier")
    filter = source.text("filter-name", "(rdn_identifier={0})").replace("rdn_identifier", attribute)
    subtree = source.switch("use-recursive-search")
    directory.users(base, as_filter(filter, _0="username"), subtree=subtree)
    if source.switch("has-roles"):
        _roles(source, directory, base)
    return _realm(source, directory.options)


def _roles(source: OptionReader, directory: Ldap, user_base: str) -> None:
    attribute, part, link = map(source.text, ("from", "extract-rdn", "reference"))
    filter, base = source.text("filter"), source.text("filter-base-dn", user_base)
    subtree, levels = source.switch("search-recursive", True), source.word("role-recursion")
    source.ignore("role-recursion-name")
    if link:
        raise UntranslatableError("its roles use `reference`; see group_link_attribute")
    if filter:
        if bool(attribute) == bool(part):
            raise UntranslatableError("its role filter needs one of `from` and `extract-rdn`")
        filter = as_filter(filter, _0="user_id", _1="dn")
        directory.groups(base, filter, attribute or part, subtree=subtree, all_names=not part)
        directory.nest(levels)
        if "nested_groups" in directory.options and "{user_id}" in filter:
            source.warn("role-recursion follows only {1} in the filter, and not {0}")
    elif attribute and part:
        directory.options |= {"member_of_attribute": attribute, "group_name_attribute": part}
    elif attribute:
        directory.options["group_attributes"] = [attribute]
    else:
        raise UntranslatableError("its roles are a part of the user's own DN")


def _realm(source: OptionReader, directory: Json) -> list[Json]:
    if source.switch("only-roles"):
        return [source.entry("add-groups", directory=source.directory(directory))]
    return source.password(directory)
