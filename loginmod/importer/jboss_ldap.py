"""Translators for JBoss's two LDAP login modules."""

import re

from loginmod.importer.ldap import Ldap, as_filter
from loginmod.importer.output import Json, OptionReader, UntranslatableError
from loginmod.importer.stacking import stacked_password


def ldap(source: OptionReader) -> list[Json]:
    directory = _server(source)
    source.refuse("userRolesCtxDNAttributeName")
    directory.bind_as("java.naming.security.principal", "java.naming.security.credentials")
    source.ignore("bindCredential")
    source.drop("bindDN", "JBoss's Ldap ignores it too, and searches for roles as the user")
    prefix, suffix = source.text("principalDNPrefix"), source.text("principalDNSuffix")
    directory.options["user_dn"] = name = f"{prefix}{{username}}{suffix}"
    base, attribute = source.text("rolesCtxDN"), source.text("uidAttributeID", "uid")
    by_dn = source.switch("matchOnUserDN")
    test = f"({attribute}={'{dn}' if by_dn else '{user_id}'})"
    if "=" not in prefix and base:
        # The name is a Windows logon name, not a DN. Find the user's entry as the role search does.
        directory.users(base, f"({attribute}={name if by_dn else '{username}'})")
        source.warn("a user whom the role search does not find is refused")
        test = f"({attribute}={name.replace('{username}', '{user_id}') if by_dn else '{user_id}'})"
    elif "=" not in prefix:
        directory.options["read_entry"] = False
        source.warn("with no entry to read, a name must be plain ASCII, with no @, / or backslash")
    _roles(source, directory, test, source.text("roleAttributeID", "roles"))
    if "group_link_attribute" in directory.options:
        directory.options["only_linked_groups"] = True
    # After another module has verified the user, this one checks nothing and adds no role.
    return stacked_password(source, directory.options, "pass")


def ldap_extended(source: OptionReader) -> list[Json]:
    directory = _server(source)
    source.refuse("parseUsername", "referralUserAttributeIDToCheck")
    source.ignore("usernameBeginString", "usernameEndString")
    if source.word("distinguishedNameAttribute", "dn") not in (
        "dn",
        "distinguishedname",
        "entrydn",
    ):
        raise UntranslatableError("distinguishedNameAttribute makes it bind as another entry")
    directory.bind_as("bindDN", "bindCredential")
    directory.users(source.text("baseCtxDN"), as_filter(source.needed("baseFilter"), _0="username"))
    test = source.text("roleFilter")
    test = test and as_filter(test, _0="user_id", _1="dn")
    _roles(source, directory, test, source.text("roleAttributeID", "role"))
    levels, parses = source.word("roleRecursion"), source.switch("parseRoleNameFromDN")
    if "group_filter" in directory.options:
        directory.nest(levels)
    if "group_link_attribute" in directory.options:
        _linked_roles(source, directory, test, parses)
    if "," in (role := source.text("defaultRole")):
        raise UntranslatableError("defaultRole is one role, and has a comma in its name")
    directory.add_default_roles(role)
    # JBoss fails on an unknown user only in `commit`. By then a sufficient module has passed.
    when_stacked = "" if source.flag == "sufficient" else "require-account"
    return stacked_password(source, directory.options, when_stacked)


def _linked_roles(source: OptionReader, directory: Ldap, test: str, parses: bool) -> None:
    if not re.search(r"(?i)(member|occupant)[^()]*\{", test):
        # The search finds the user, who may be able to choose a name such as "admin".
        directory.options["only_linked_groups"] = True
        source.warn("JBoss also makes a role of the user's own name; that role is left out")
    if not parses:
        return
    if directory.options["group_name_attribute"].lower() not in ("cn", "ou"):
        raise UntranslatableError("with parseRoleNameFromDN, roleNameAttributeID must be cn or ou")
    del directory.options["all_group_names"]
    source.warn("with parseRoleNameFromDN, only the first part of a group's DN gives a role")


def _server(source: OptionReader) -> Ldap:
    source.refuse("jaasSecurityDomain", "hashAlgorithm")
    source.ignore("searchTimeLimit")
    source.drop("allowEmptyPasswords", "an empty password is always refused")
    ssl = source.word("java.naming.security.protocol") == "ssl"
    url = source.text("java.naming.provider.url", "ldap://localhost")
    return Ldap(source, url, ssl=ssl, mechanism="java.naming.security.authentication")


def _roles(source: OptionReader, directory: Ldap, test: str, attribute: str) -> None:
    """Translate JBoss's role search, which reads roles from an attribute of each entry found."""
    base, name = source.text("rolesCtxDN"), source.text("roleNameAttributeID", "name")
    holds_dns = source.switch("roleAttributeIsDN")
    scope = source.word("searchScope", "subtree_scope")
    if not (base and test):
        return
    if scope == "object_scope":
        raise UntranslatableError("searchScope is OBJECT_SCOPE")
    directory.groups(
        base, test, name if holds_dns else attribute, subtree=scope != "onelevel_scope"
    )
    if holds_dns:
        directory.options["group_link_attribute"] = attribute
