"""Which function translates which Java class."""

import re
from collections.abc import Callable

from loginmod.importer import (
    activemq,
    guests,
    jboss,
    jboss_ldap,
    jdk,
    jetty,
    karaf,
    portal,
    rundeck,
    vt_ldap,
    wildfly,
)
from loginmod.importer.jboss_file import REALM_DIRECT
from loginmod.importer.output import Json, OptionReader

Translator = Callable[[OptionReader], list[Json]]

_JBOSS = r"org\.jboss\.security\.auth\.spi\.{}LoginModule|(?i:{})"
_WILDFLY = r"org\.jboss\.as\.security\.{}LoginModule|(?i:{})"
#: Modules that hand a login on to another server, or hold the password of a data source.
_SERVER_INTERNAL = (
    r"org\.jboss\.security\.(Alt)?ClientLoginModule"
    r"|org\.jboss\.as\.security\.remoting\.RemotingLoginModule"
    r"|org\.(jboss\.resource|picketbox\.datasource)\.security\.\w*IdentityLoginModule"
    r"|(?i:Remoting|Client|(Configured|Secure)Identity)"
)
_JETTY = (
    r"(ai\.h2o\.)?org\.(mortbay|eclipse)\.jetty\."
    r"(plus\.|security\.)?jaas\.(spi|ldap)\.{}LoginModule"
)
_RUNDECK = r"org\.rundeck\.jaas\.(jetty\.)?{}LoginModule"
_ACTIVEMQ = r"org\.apache\.activemq\.(artemis\.spi\.core\.security\.)?jaas\.{}LoginModule"
_KARAF = r"org\.apache\.karaf\.jaas\.modules\.{}LoginModule"
_EXO = r"org\.exoplatform\.{}LoginModule"

#: Keyed by patterns for fully qualified class names, since unrelated classes share short names.
_TRANSLATORS: dict[str, Translator] = {
    _JBOSS.format("UsersRoles", "UsersRoles"): jboss.users_roles,
    _JBOSS.format("DatabaseServer", "Database|DatabaseUsers"): jboss.database,
    _JBOSS.format("Ldap", "Ldap"): jboss_ldap.ldap,
    _JBOSS.format("LdapExt", "LdapExtended"): jboss_ldap.ldap_extended,
    _JBOSS.format("RoleMapping", "RoleMapping"): jboss.role_mapping,
    _JBOSS.format("Identity", "Identity"): guests.jboss_identity,
    _JBOSS.format("SimpleServer", "Simple"): guests.jboss_simple,
    _WILDFLY.format("RealmUsersRoles", "RealmUsersRoles"): jboss.realm_users_roles,
    _SERVER_INTERNAL: jboss.server_internal,
    REALM_DIRECT: wildfly.realm_direct,
    "<properties-realm>": wildfly.properties_realm,
    "<jdbc-realm>": wildfly.jdbc_realm,
    "<ldap-realm>": wildfly.ldap_realm,
    r"com\.sun\.security\.auth\.module\.LdapLoginModule": jdk.ldap,
    r"com\.(sun|ibm)\.security\.auth\.module\.Krb5LoginModule|(?i:Kerberos)": jdk.kerberos,
    _JETTY.format("Ldap"): jetty.ldap,
    _JETTY.format("PropertyFile"): jetty.property_file,
    _JETTY.format("(JDBC|DataSource)"): jetty.database,
    r"com\.streamsets\.datacollector\.http\.LdapLoginModule": jetty.streamsets_ldap,
    r"com\.dtolabs\.rundeck\.jetty\.jaas\.Jetty(Caching|Combined)LdapLoginModule": rundeck.ldap,
    _RUNDECK.format("(Reloadable)?PropertyFile"): jetty.property_file,
    _RUNDECK.format("JettyAuthPropertyFile"): rundeck.password_file,
    _RUNDECK.format("JettyRolePropertyFile"): rundeck.role_file,
    _RUNDECK.format("JettyPam"): rundeck.pam,
    r"edu\.vt\.middleware\.ldap\.jaas\.LdapLoginModule": vt_ldap.ldap,
    _ACTIVEMQ.format("LDAP"): activemq.ldap,
    _ACTIVEMQ.format("Properties"): activemq.properties,
    _ACTIVEMQ.format("Guest"): guests.activemq_guest,
    _KARAF.format(r"properties\.Properties"): karaf.properties,
    _KARAF.format(r"jdbc\.JDBC"): karaf.database,
    _KARAF.format(r"ldap\.LDAP"): karaf.ldap,
    _KARAF.format(r"(publickey\.Publickey|audit\.\w+Audit)"): karaf.no_password,
    r"org\.gatein\.sso\.integration\.SSODelegateLoginModule": portal.sso_delegate,
    portal.SSO_CLASSES: portal.sso,
    portal.OAUTH_CLASSES: portal.sso,
    _EXO.format(r"web\.login\.FilterDisabled"): portal.disabled_users,
    _EXO.format(r"web\.login\.RememberMe"): portal.remember_me,
    # These three classes only put the name and password into shared state.
    _EXO.format(r"web\.security\.(InitSharedState|Portal)"): portal.init_shared_state,
    r"org\.gatein\.wci\.security\.WCILoginModule": portal.init_shared_state,
    _EXO.format(r"services\.security\.jaas\.SharedState"): portal.shared_state,
    _EXO.format(r"services\.organization\.idm\.CustomMembership"): portal.custom_membership,
    _EXO.format(r"services\.security\.jaas\.(Default|IdentitySet)"): portal.registering,
    _EXO.format(r"services\.security\.j2ee\.(Jboss|JBossAS7|Tomcat|Jetty)"): portal.registering,
}


def translator_of(code: str) -> Translator | None:
    found = (each for pattern, each in _TRANSLATORS.items() if re.fullmatch(pattern, code))
    return next(found, None)
