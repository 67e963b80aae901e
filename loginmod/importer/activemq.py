"""Translators for the login modules of ActiveMQ Classic and ActiveMQ Artemis."""

from loginmod.importer.files import file_directory
from loginmod.importer.ldap import Ldap, as_filter
from loginmod.importer.output import Json, OptionReader, UntranslatableError

_FILES = "org.apache.activemq.jaas.properties."


def ldap(source: OptionReader) -> list[Json]:
    if not source.switch("authenticateUser", True):
        raise UntranslatableError("it only adds roles; see password_stacking")
    source.ignore("initialContextFactory", "ignorePartialResultException", "noCacheExceptions")
    source.ignore("reload", "connectionPool", "connectionTimeout", "readTimeout", "passwordCodec")
    source.drop("referral", "referrals are followed only to referral_urls")
    url, ssl = source.needed("connectionURL"), source.word("connectionProtocol") == "ssl"
    directory = Ldap(source, url, ssl=ssl, mechanism="authentication")
    directory.bind_as("connectionUsername", "connectionPassword")
    user_filter = _filter(source.needed("userSearchMatching"), _0="username")
    directory.users(
        source.text("userBase"), user_filter, subtree=source.switch("userSearchSubtree")
    )
    _roles(source, directory)
    return source.password(directory.options)


def _roles(source: OptionReader, directory: Ldap) -> None:
    base, name, role_filter = map(source.text, ("roleBase", "roleName", "roleSearchMatching"))
    subtree, expands = source.switch("roleSearchSubtree"), source.switch("expandRoles")
    parent_filter = _filter(source.text("expandRolesMatching"), _0="dn")
    if name and role_filter:
        # Here {0} is the DN and {1} the user's name. JBoss has them the other way round.
        role_filter = _filter(role_filter, _0="dn", _1="user_id")
        directory.groups(base, role_filter, name, subtree=subtree)
    elif role_filter:
        source.warn("without roleName it gives no roles")
    if expands and parent_filter == role_filter:
        directory.options["nested_groups"] = True
    elif expands:
        source.warn("expandRoles is left out, as its filter differs: see nested_groups")
    if not (attribute := source.text("userRoleName")):
        return
    if not (name and ".artemis." in source.module.code):
        directory.options["group_attributes"] = [attribute]
    elif "nested_groups" in directory.options:
        source.warn("userRoleName is left out, as its groups would be expanded too")
    else:
        # Artemis takes the role from the DN that the attribute holds.
        directory.options |= {"member_of_attribute": attribute, "group_name_attribute": name}
        source.warn("in userRoleName, only a DN under roleBase gives a role, by its first part")


def _filter(template: str, **placeholders: str) -> str:
    # ActiveMQ passes filters through Java's MessageFormat, where a single quote is an escape.
    if "'" in template:
        raise UntranslatableError("a filter has a single quote")
    return as_filter(template, **placeholders)


def properties(source: OptionReader) -> list[Json]:
    source.refuse("decrypt")
    source.ignore("debug", "reload", "algorithm")
    groups = "role" if ".artemis." in source.module.code else "group"
    folder = source.text("baseDir")
    directory = file_directory(
        source,
        "literal",
        format="activemq",
        path=source.file(f"{_FILES}user", "user", folder),
        groups_path=source.file(_FILES + groups, groups, folder),
    )
    return source.password(directory)
