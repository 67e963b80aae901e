"""Translators for Rundeck's login modules."""

from loginmod.importer import jetty
from loginmod.importer.ldap import Ldap, host_url
from loginmod.importer.output import Json, OptionReader, UntranslatableError, Verifier
from loginmod.importer.stacking import follows_shared_state

_PROFILE = {
    "userFirstNameAttribute": "first_name",
    "userLastNameAttribute": "last_name",
    "userEmailAttribute": "mail",
}


def ldap(source: OptionReader) -> list[Json]:
    url = source.text("providerUrl") or host_url(source, "hostname")
    directory = jetty.server(source, url)
    directory.users(source.text("userBaseDn"), jetty.user_filter(source, jetty.name_test(source)))
    is_combined = "Combined" in source.module.code
    _roles(source, directory, wanted=not (is_combined and source.switch("ignoreRoles")))
    if source.is_variable("supplementalRoles"):
        source.warn("the variable for supplementalRoles holds one role; list any others")
    directory.add_default_roles(source.text("supplementalRoles"))
    attributes = {ours: source.text(name) for name, ours in _PROFILE.items() if source.has(name)}
    if attributes:
        directory.options["attributes"] = attributes
    if source.text("ldapsVerifyHostname", "true").lower() != "true":
        source.warn("ldapsVerifyHostname is left out: the host name is always verified")
    source.ignore("cacheDurationMillis", "reportStatistics", "timeoutRead", "timeoutConnect")
    source.ignore("hostname", "port")
    if is_combined:
        source.warn_if_java_skips()
    return source.password(directory.options, shares=_shares(source) and is_combined)


def _roles(source: OptionReader, directory: Ldap, *, wanted: bool) -> None:
    source.ignore("forceBindingLoginUseRootContextForRoles", "rolePagination", "rolesPerPage")
    source.ignore("allGroups", "roleObjectClass", "roleNameAttribute", "roleBaseDn")
    test, prefix = jetty.member_test(source), source.text("rolePrefix")
    nested = source.text("nestedGroups", "false")
    # Rundeck finds groups of groups only through `member`, and knows them by their `cn`.
    can_nest = (test.lower(), source.text("roleNameAttribute").lower()) == ("(member={dn})", "cn")
    if attribute := source.text("roleUsernameMemberAttribute"):
        test, can_nest = f"({attribute}={{user_id}})", False
    elif source.text("forceBindingLogin", "false").lower() == "false" and nested.lower() == "false":
        # Without a bind, Rundeck does not look the user's DN up, but makes one from the name.
        rdn, base = source.text("userRdnAttribute", "uid"), source.text("userBaseDn")
        test = jetty.member_test(source, f"{rdn}={{user_id}},{base}")
    if wanted:
        jetty.roles(source, directory, test)
    if "group_filter" not in directory.options:
        return
    if prefix:
        directory.options["remove_from_group_names"] = prefix
    if can_nest and (nested.lower() == "true" or "${" in nested):
        directory.options["nested_groups"] = nested if "${" in nested else True
    else:
        source.drop(
            "nestedGroups", "it works only for groups that are found by member and named by cn"
        )


def password_file(source: OptionReader) -> list[Json]:
    source.warn_if_java_skips()
    return source.password(jetty.realm_file(source, ignore_groups=True), shares=_shares(source))


def role_file(source: OptionReader) -> list[Json]:
    if not (source.switch("useFirstPass") | source.switch("tryFirstPass")):
        raise UntranslatableError("Rundeck needs useFirstPass or tryFirstPass here")
    if not any(each.shares for each in source.earlier):
        return source.leave_out("no earlier module has storePass, so it gives no role")
    if not follows_shared_state(source):
        raise UntranslatableError("it would give roles to the users of a module without storePass")
    source.refuse_early_end()
    source.ignore("storePass", "clearPass")
    directory = source.directory(jetty.realm_file(source))
    lower_case = source.switch("caseInsensitive", True)
    return [source.entry("add-groups", directory=directory, lower_case=lower_case)]


def pam(source: OptionReader) -> list[Json]:
    source.ignore("debug")
    source.drop("useUnixGroups", "give the module a directory that has the groups")
    source.warn_if_java_skips()
    source.earlier.append(Verifier(source.flag, _shares(source)))
    entries = [source.entry("pam", service=source.needed("service"))]
    groups = source.groups(source.text("supplementalRoles"))
    if groups and source.must_pass:
        entries.append(source.entry("add-groups", groups=groups))
    elif groups:
        source.warn("supplementalRoles is left out: the users of other modules would get them too")
    return entries


def _shares(source: OptionReader) -> bool:
    source.ignore("useFirstPass", "tryFirstPass", "clearPass")
    return source.switch("storePass")
