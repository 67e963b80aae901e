"""The names of users and groups in one Active Directory domain, or in a forest."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs

from loginmod.directories.ldap.replies import Entry
from loginmod.directories.ldap.syntax import parse_dn
from loginmod.model.errors import BadCredentialsError, mark_user
from loginmod.model.text import fold


class NameTest(NamedTuple):
    """One way to read a typed name."""

    attribute: str
    value: str
    #: The DNS name of the domain that the entry must be in, or "" for any.
    domain: str = ""


@attrs.frozen
class Domains:
    #: The NetBIOS name of each domain, by its DNS name in lower case.
    _netbios: Mapping[str, str]
    #: True if names are unique only within a domain, and so are written `DOMAIN\\name`.
    is_forest: bool

    def split(self, name: str) -> tuple[str, str]:
        """Return the DNS name for a `DOMAIN\\` prefix ("" if there is none), and the rest."""
        prefix, backslash, rest = name.partition("\\")
        if not backslash:
            return "", name
        for domain, netbios in self._netbios.items():
            if fold(prefix) in (fold(netbios), domain):
                return domain, rest.strip()
        option = "list it in forest" if self.is_forest else "set netbios_domain"
        reason = f"the domain {prefix!r} is unknown; if it is ours, {option}"
        raise mark_user(BadCredentialsError(reason=reason), exists=False)

    def tests(self, name: str, domain: str) -> list[NameTest]:
        """Return the ways to read a name that has no prefix, in the order to try them."""
        account, at, suffix = name.rpartition("@")
        if not at:
            return [NameTest("sAMAccountName", name, domain)]
        # As in Windows, an explicit userPrincipalName wins over the implied account@domain.
        tests = [NameTest("userPrincipalName", name, domain)]
        if account and fold(suffix) in self._netbios and domain in ("", fold(suffix)):
            tests.append(NameTest("sAMAccountName", account, fold(suffix)))
        return [*tests, NameTest("mail", name, domain)]

    def logon_name(self, typed: str, template: str) -> str:
        """Return the name to bind with. The template adds a domain only to a name without one."""
        domain, name = self.split(typed)
        if "@" in name:
            return name
        if domain and self.is_forest:
            return f"{self._netbios[domain]}\\{name}"
        return template.replace("{username}", name)

    def of_host(self, host: str) -> str | None:
        """Return the domain of a domain controller, judging by its host name, or None."""
        return next(filter(self._netbios.__contains__, (host, host.partition(".")[2])), None)

    def contains(self, entry: Entry, domain: str = "") -> bool:
        """True if the entry is in this domain or, given "", in any that is configured."""
        own = domain_of(entry)
        return not self.is_forest or (own in self._netbios and domain in ("", own))

    def qualified(self, entry: Entry, name: str) -> str:
        """Return a user's or group's name with the prefix that makes it unique."""
        return f"{self._netbios[domain_of(entry)]}\\{name}" if self.is_forest else name

    def spellings(self, entry: Entry) -> list[str]:
        """Return the forms of an account's logon name."""
        account, names = entry.text("sAMAccountName"), []
        for domain, netbios in self._netbios.items():
            if self.contains(entry, domain):
                names += [f"{netbios}\\{account}", f"{domain}\\{account}", f"{account}@{domain}"]
        return [account, *names]


def domain_of(entry: Entry) -> str:
    """Return the DNS name that the `DC=` parts at the end of the entry's DN spell."""
    labels: list[str] = []
    for (attribute, value), *_ in reversed(parse_dn(entry.dn) or ()):
        if attribute != "dc":
            break
        labels.insert(0, value.lower())
    return ".".join(labels)
