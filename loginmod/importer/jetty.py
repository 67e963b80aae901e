"""Translators for Jetty's login modules, and for StreamSets' fork of its LDAP module."""

from loginmod.importer.files import file_directory
from loginmod.importer.ldap import Ldap, as_filter, host_url
from loginmod.importer.output import Json, OptionReader, UntranslatableError
from loginmod.importer.sql import data_source


def ldap(source: OptionReader) -> list[Json]:
    directory = server(source, host_url(source, "hostname", "useLdaps"))
    directory.users(source.text("userBaseDn"), user_filter(source, name_test(source)))
    roles(source, directory, member_test(source))
    return source.password(directory.options)


def streamsets_ldap(source: OptionReader) -> list[Json]:
    start_tls = source.is_variable("useStartTLS") or source.switch("useStartTLS")
    url = host_url(source, "hostname", "useLdaps")
    url = url.replace("ldaps://", "ldap://") if start_tls else url
    directory = server(source, url, start_tls=start_tls)
    name = source.text("userFilter", "%s={user}").replace(
        "%s", source.text("userIdAttribute", "cn")
    )
    directory.users(
        source.text("userBaseDn"), user_filter(source, as_filter(name, user="username"))
    )
    attribute = source.text("roleMemberAttribute", "uniqueMember")
    member = source.text("roleFilter", "%s={dn}").replace("%s", attribute)
    if "{dn}" in member and "{user}" in member:
        raise UntranslatableError("StreamSets fills only one of {dn} and {user} in roleFilter")
    roles(source, directory, as_filter(member, user="user_id"), all_names=False)
    source.warn_if_java_skips()
    return source.password(directory.options)


def server(source: OptionReader, url: str, *, start_tls: bool = False) -> Ldap:
    source.ignore("contextFactory", "userRdnAttribute", "userPasswordAttribute")
    directory = Ldap(source, url, ssl=False, mechanism="authenticationMethod", start_tls=start_tls)
    directory.bind_as("bindDn", "bindPassword")
    if source.text("forceBindingLogin").lower() != "true":
        source.warn(
            "without forceBindingLogin Java reads the password attribute; here it is a bind"
        )
    return directory


def name_test(source: OptionReader) -> str:
    return f"({source.text('userIdAttribute', 'cn')}={{username}})"


def member_test(source: OptionReader, member: str = "{dn}") -> str:
    return f"({source.text('roleMemberAttribute', 'uniqueMember')}={member})"


def user_filter(source: OptionReader, test: str) -> str:
    return _of_class(source.text("userObjectClass", "inetOrgPerson"), test)


def roles(source: OptionReader, directory: Ldap, test: str, *, all_names: bool = True) -> None:
    filter = _of_class(source.text("roleObjectClass", "groupOfUniqueNames"), test)
    name = source.text("roleNameAttribute", "roleName")
    if base := source.text("roleBaseDn"):
        directory.groups(base, filter, name, all_names=all_names)


def _of_class(object_class: str, test: str) -> str:
    return f"(&(objectClass={object_class}){test if test.startswith('(') else f'({test})'})"


def property_file(source: OptionReader) -> list[Json]:
    source.ignore("useFirstPass", "tryFirstPass", "storePass")
    return source.password(realm_file(source))


def realm_file(source: OptionReader, **options: object) -> Json:
    source.ignore("debug", "reloadInterval", "hotReload", "refreshInterval")
    path = source.file("file", "realm.properties")
    return file_directory(source, "jetty", format="jetty", path=path, **options)


def database(source: OptionReader) -> list[Json]:
    if source.has("dbJNDIName"):
        url = data_source(source, source.module.options["dbJNDIName"].strip())
    else:
        meaning = (
            f"an SQLAlchemy URL for dbUrl, dbUserName and dbPassword at line {source.module.line}"
        )
        url = source.new_variable("dbUrl", meaning)
    source.ignore("debug", "dbJNDIName", "dbDriver", "dbUrl", "dbUserName", "dbPassword")
    users, user, password = map(source.needed, ("userTable", "userField", "credentialField"))
    roles, holder, role = map(
        source.needed, ("userRoleTable", "userRoleUserField", "userRoleRoleField")
    )
    directory = {
        "type": "sql",
        "url": url,
        "password_query": f"SELECT {user}, {password} FROM {users} WHERE {user} = :username",
        "groups_query": f"SELECT {role} FROM {roles} WHERE {holder} = :user_id",
        "password_format": "jetty",
    }
    return source.password(directory)
