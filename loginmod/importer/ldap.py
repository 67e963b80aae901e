"""Code shared by the translators of the Java LDAP modules."""

import re
from urllib.parse import unquote

from loginmod.directories.ldap.filters import check_filter
from loginmod.directories.ldap.syntax import Url, parse_dn
from loginmod.importer.output import Json, OptionReader, UntranslatableError

_VARIABLE = re.compile(r"\$\{[^}]*\}")


class Ldap:
    """Builds the options of an LDAP directory."""

    def __init__(
        self, source: OptionReader, urls: str, *, ssl: bool, mechanism: str, start_tls: bool = False
    ) -> None:
        # We support only simple binds, which would send a password that other mechanisms do not.
        if source.is_variable(mechanism):
            source.warn(f"{mechanism} is a variable; whatever its value, binds are simple")
        elif source.word(mechanism, "simple") not in ("simple", "none"):
            raise UntranslatableError(f"{mechanism} is not simple, which is all that is supported")
        servers, bases = [], set()
        for url in re.split(r"(?<![\s,])[\s,]++(?=(?i:ldaps?)://)", urls):
            found = re.fullmatch(r"(?is)(ldaps?)://([^/@]+)/?([^?]*)", url)
            if found and _is_a_host(found[2]):
                scheme = "ldaps" if ssl else found[1].lower()
                servers.append(f"{scheme}://{found[2]}")
                bases.add(unquote(found[3]).strip())
            elif url.startswith("${") and "@" not in url:
                servers.append(url)
                bases.add("")
            else:
                raise UntranslatableError("the server's URL cannot be read")
        if len(bases) > 1:
            raise UntranslatableError("its servers have different base DNs")
        self._source, (self.base,) = source, bases
        # None of the Java modules reads a POSIX primary group.
        self.options: Json = {"type": "ldap", "urls": servers, "primary_group": False}
        if not start_tls and any(url.startswith("ldap://") for url in servers):
            self.options["tls"] = "none"
            source.warn(
                "ldap:// sends passwords in clear, so it has `tls: none`; remove that for StartTLS"
            )
        elif any(url.startswith("${") for url in servers):
            source.warn(
                "its URL is a variable: give one server and no DN; ldap:// will use StartTLS"
            )
        else:
            source.warn("Java's trust store is not read; for a company's own CA, add ca_file")
        source.ignore("debug", "java.naming.factory.initial", "com.sun.jndi.ldap.connect.pool")
        source.drop("java.naming.referral", "referrals are followed only to referral_urls")
        source.refuse("java.naming.ldap.factory.socket")

    def under(self, dn: str) -> str:
        """Return the full DN of a search base, which JNDI treats as relative to the URL's DN."""
        if not (whole := ",".join(filter(None, (dn, self.base)))):
            raise UntranslatableError("it has no base DN")
        if "${" not in whole and not parse_dn(whole):
            raise UntranslatableError("a search base is not a DN")
        return whole

    def bind_as(self, name: str, password: str) -> None:
        if dn := self._source.text(name):
            self.options |= {"bind_dn": dn, "bind_password": self._source.secret(password)}
        self._source.ignore(password)

    def users(self, base: str, filter: str, *, subtree: bool = True) -> None:
        self._check(filter, "user", "{username}")
        self.options |= {"user_base": self.under(base), "user_filter": filter}
        if not subtree:
            self.options["user_scope"] = "one"
        if filter.count("{username}") > 1:
            self._source.warn(
                "as in Java, each name that finds a user is a user id of its own, with its own "
                "second factor; for one id, remove java_exact and set user_id_attribute"
            )

    def groups(
        self, base: str, filter: str, name: str, *, subtree: bool = True, all_names: bool = True
    ) -> None:
        self._check(filter, "role", "{dn}", "{user_id}")
        self.options |= {"group_base": self.under(base), "group_filter": filter}
        self.options["group_name_attribute"] = name
        if all_names:
            self.options["all_group_names"] = True
        if not subtree:
            self.options["group_scope"] = "one"

    def nest(self, levels: str) -> None:
        """Follow groups of groups. Java takes whatever is not a positive number for zero."""
        if re.fullmatch("0*[1-9][0-9]{0,8}", levels):
            self.options |= {"nested_groups": True, "nested_levels": int(levels)}

    def add_default_roles(self, roles: str) -> None:
        if names := self._source.groups(roles):
            self.options["default_groups"] = names

    def _check(self, filter: str, kind: str, *placeholders: str) -> None:
        known = _VARIABLE.sub("x", filter)
        if not any(placeholder in known for placeholder in placeholders):
            if not re.search(r"(^|\()\$\{[^}]*\}(\)|$)", filter):
                raise UntranslatableError(f"its {kind} filter does not name the user")
            ours = " or ".join(placeholders)
            self._source.warn(f"its {kind} filter is a variable, which must use {ours}")
        elif set(re.findall(r"\{\w*\}", known)) - set(placeholders):
            raise UntranslatableError(f"its {kind} filter has a placeholder that is not known")
        elif known == filter:
            try:
                check_filter(filter)
            except ValueError:
                raise UntranslatableError(f"its {kind} filter is malformed") from None


def _is_a_host(text: str) -> bool:
    try:
        return "${" in text or bool(Url.parse(f"ldap://{text}"))
    except ValueError:
        return False


def host_url(source: OptionReader, host: str, ssl: str = "") -> str:
    """Return a server's URL. `host` and `ssl` name the options for its host and for LDAPS."""
    address = f"{source.needed(host)}:{source.text('port', '389')}"
    if not source.is_variable(ssl):
        return f"{'ldaps' if source.switch(ssl) else 'ldap'}://{address}"
    meaning = f"the URL for {host}, port and {ssl} at line {source.module.line}"
    return source.new_variable("url", meaning)


def filled(template: str, **placeholders: str) -> str:
    """Rename a template's placeholders: `_0="username"` turns `{0}` into `{username}`."""
    for theirs, ours in placeholders.items():
        template = re.sub(rf"(?<!\$)\{{{theirs.lstrip('_')}\}}", f"{{{ours}}}", template)
    return template


def as_filter(template: str, **placeholders: str) -> str:
    text = re.sub(r"(?<=[()&|!])\s+(?=[()&|!])", "", filled(template, **placeholders))
    return text if text.startswith("(") or _VARIABLE.fullmatch(text) else f"({text})"
