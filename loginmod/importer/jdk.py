"""Translators for the JDK's LDAP and Kerberos login modules."""

from loginmod.importer.ldap import Ldap, as_filter, filled
from loginmod.importer.output import Json, OptionReader, UntranslatableError, Verifier


def ldap(source: OptionReader) -> list[Json]:
    # The JDK uses SSL unless useSSL is "false", whatever the URL's scheme is.
    ssl = source.word("useSSL") != "false" or source.word("java.naming.security.protocol") == "ssl"
    url = source.needed("userProvider")
    directory = Ldap(source, url, ssl=ssl, mechanism="java.naming.security.authentication")
    directory.bind_as("java.naming.security.principal", "java.naming.security.credentials")
    user_filter, name = source.text("userFilter"), source.text("authIdentity")
    if not (user_filter or "=" in name):
        raise UntranslatableError("it has neither a userFilter nor a DN as authIdentity")
    if name:
        directory.options["user_dn"] = filled(name, USERNAME="username")
    if user_filter:
        directory.users("", as_filter(user_filter, USERNAME="username"))
    source.drop("authzIdentity", "to give every user a role, set default_groups")
    # Unlike JBoss's, the JDK's useFirstPass still verifies the password, as we do by default.
    source.ignore("useFirstPass", "tryFirstPass")
    return source.password(directory.options, shares=source.stores_password())


def kerberos(source: OptionReader) -> list[Json]:
    keytab = source.switch("useKeyTab") or source.has("useKeytab") or source.has("useDefaultKeytab")
    if keytab or not source.switch("isInitiator", True):
        source.refuse_early_end()
        return source.leave_out("it logs a service in with its keytab, and not a user")
    shared_password = source.switch("useFirstPass") | source.switch("tryFirstPass")
    if source.has("principal") or (source.switch("doNotPrompt") and not shared_password):
        if source.others:
            raise UntranslatableError("it uses the process's own ticket or principal")
        return source.leave_out("it logs the Java process in, and not a user")
    source.ignore("debug", "refreshKrb5Config", "storeKey", "renewTGT", "client", "doNotPrompt")
    source.ignore("ticketCache", "keyTab")
    source.drop("useTicketCache", "the user always gives a password")
    source.warn("the user's ticket is verified with a keytab, and the user id has no realm")
    realm = source.output.variable("KERBEROS_REALM", "the default realm of Java's krb5.conf")
    path = source.output.variable("KERBEROS_KEYTAB", "the path of a keytab of this service")
    source.earlier.append(Verifier(source.flag, source.stores_password()))
    return [source.entry("kerberos-password", realm=f"${{{realm}}}", keytab=f"${{{path}}}")]
