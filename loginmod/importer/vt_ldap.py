"""A translator for the login module of vt-ldap 3, which Shibboleth's version 2 uses."""

from loginmod.importer.ldap import Ldap, as_filter, host_url
from loginmod.importer.output import Json, OptionReader, UntranslatableError


def ldap(source: OptionReader) -> list[Json]:
    source.refuse("authorizationHandlers", "authenticationHandler", "dnResolver", "service")
    source.refuse("userFilterArgs", "authorizationFilterArgs", "searchResultHandlers")
    source.ignore("setLdapPrincipal", "setLdapDnPrincipal", "setLdapCredential", "host", "port")
    source.ignore("principalGroupName", "roleGroupName", "useFirstPass", "tryFirstPass")
    source.ignore("timeout", "timeLimit", "contextFactory", "connectionHandler", "logCredentials")
    source.drop("referral", "referrals are followed only to referral_urls")
    source.drop("allowMultipleDns", "a name that matches two entries is refused")
    source.drop("sslSocketFactory", "for a company's own CA, add ca_file")
    url = source.text("ldapUrl") or _host_url(source)
    ssl, start_tls = source.switch("ssl"), source.switch("tls")
    directory = Ldap(source, url, ssl=ssl, mechanism="authtype", start_tls=start_tls)
    directory.bind_as(
        "serviceUser" if source.has("serviceUser") else "bindDn",
        "serviceCredential" if source.has("serviceCredential") else "bindCredential",
    )
    _users(source, directory)
    if (attributes := source.text("userRoleAttribute")) == "*":
        raise UntranslatableError("userRoleAttribute makes a role of every attribute")
    if attributes:
        directory.options["group_attributes"] = [name.strip() for name in attributes.split(",")]
    directory.add_default_roles(source.text("defaultRole"))
    return source.password(directory.options, shares=source.stores_password())


def _host_url(source: OptionReader) -> str:
    # `host` may be a whole URL, with or without a port.
    if "://" not in (host := source.needed("host")):
        return host_url(source, "host")
    has_port = host.count(":") > 1 or not source.has("port")
    return host if has_port else f"{host}:{source.text('port')}"


def _users(source: OptionReader, directory: Ldap) -> None:
    source.ignore("base", "baseDn")
    base = source.text("baseDn") or source.text("base")
    fields = [field.strip() for field in source.text("userField", "uid").split(",")]
    tests = "".join(f"({field}={{0}})" for field in fields)
    filter = source.text("userFilter") or (tests if len(fields) == 1 else f"(|{tests})")
    filter = as_filter(filter, _0="username")
    subtree = source.switch("subtreeSearch") | (source.word("searchScope") == "subtree")
    rule = source.text("authorizationFilter")
    if "{" in rule:
        raise UntranslatableError("authorizationFilter has a placeholder or a variable")
    if source.switch("constructDn"):
        directory.options["user_dn"] = f"{fields[0]}={{username}},{directory.under(base)}"
        directory.options |= {"user_filter": as_filter(rule)} if rule else {}
    else:
        directory.users(base, f"(&{filter}{as_filter(rule)})" if rule else filter, subtree=subtree)
