"""The options of `type: ldap`."""

import importlib.util
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Literal

import attrs

from loginmod.directories.ldap import syntax
from loginmod.directories.ldap.discovery import is_srv_url
from loginmod.directories.ldap.filters import check_filter
from loginmod.directories.ldap.placeholders import (
    foreign_placeholder,
    has_only_foreign_placeholders,
)
from loginmod.directories.ldap.windows import Domains
from loginmod.formats.rotation import ROTATES
from loginmod.formats.tls import ClientTls
from loginmod.model.group_mapping import GroupMapping
from loginmod.model.membership import Membership
from loginmod.model.text import fold
from loginmod.model.values import FrozenMap, Secret

_ANY_MEMBER = "(|(member={dn})(uniqueMember={dn})(memberUid={user_id}))"
_PASSWORDS = ("userpassword", "unicodepwd", "sambantpassword", "authpassword", "krbprincipalkey")
_positive = attrs.validators.gt(0)


def _trimmed(text: str) -> str:
    return text.strip()


def _filter(text: str) -> str:
    text = text.strip()
    return f"({text})" if text and not text.startswith("(") else text


@attrs.frozen(kw_only=True)
class LdapOptions(GroupMapping):
    urls: tuple[str, ...]
    preset: Literal["active-directory", "freeipa"] | None = None
    domain: str = attrs.field(default="", converter=_trimmed)
    netbios_domain: str = attrs.field(converter=_trimmed)
    #: The DNS name of each domain of a forest, by its NetBIOS name.
    forest: Mapping[str, str] = FrozenMap()
    tls: Literal["required", "none"] = "required"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: Secret | None = attrs.field(default=None, metadata=ROTATES)
    timeout: float = attrs.field(default=5, validator=_positive)
    retry_after: float = attrs.field(default=30, validator=_positive)
    pool_size: int = attrs.field(default=10, validator=_positive)
    referral_urls: tuple[str, ...] = ()
    follow_aliases: bool = False
    bind_dn: str | None = None
    bind_password: Secret | None = attrs.field(default=None, metadata=ROTATES)
    user_dn: str = attrs.field(default="", converter=_trimmed)
    read_entry: bool = True
    java_exact: bool = False
    user_base: tuple[str, ...] = attrs.field()
    user_scope: Literal["subtree", "one"] = "subtree"
    user_filter: str = attrs.field(default="", converter=_filter)
    user_id_attribute: str = attrs.field(converter=syntax.short_name)
    stable_id_attribute: str = attrs.field(default="", converter=syntax.short_name)
    attributes: Mapping[str, str] = FrozenMap({"mail": "mail", "display_name": "displayName"})
    password_policy: bool = attrs.field()
    password_policy_dn: str = ""
    password_ageing: bool = True
    group_base: tuple[str, ...] = attrs.field()
    group_scope: Literal["subtree", "one"] = "subtree"
    member_of_attribute: str = attrs.field(converter=_trimmed)
    group_filter: str = attrs.field(converter=_filter)
    group_name_attribute: str = attrs.field(default="cn", converter=syntax.short_name)
    all_group_names: bool = False
    remove_from_group_names: str = ""
    group_link_attribute: str = attrs.field(default="", converter=syntax.short_name)
    only_linked_groups: bool = False
    group_attributes: tuple[str, ...] = ()
    nested_groups: bool = attrs.field()
    nested_levels: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(_positive)
    )
    primary_group: bool = True
    prefetch_groups: bool = True
    default_groups: frozenset[Membership] = frozenset()
    client_tls: ClientTls = attrs.field(init=False, repr=False)
    #: None unless the preset is Active Directory.
    windows: Domains | None = attrs.field(init=False, repr=False)

    @property
    def is_windows(self) -> bool:
        return self.preset == "active-directory"

    @property
    def needs_entry(self) -> bool:
        """True if some option is about what the user's own entry holds."""
        return bool(self.user_filter or self.member_of_attribute or self.group_attributes)

    @property
    def bind_is_enough(self) -> bool:
        """True if a user whose entry cannot be read is admitted, as Java admits them."""
        return bool(self.java_exact and self.user_dn and not self.needs_entry)

    @property
    def binds_by_logon_name(self) -> bool:
        """True if `user_dn` makes a name such as `CORP\\ann`, and not a DN."""
        return bool(self.user_dn) and "=" not in self.user_dn

    @windows.default
    def _domains(self) -> Domains | None:
        names = self.forest or {self.netbios_domain: self.domain}
        netbios = {fold(domain).strip("."): name for name, domain in names.items()}
        return Domains(netbios, bool(self.forest)) if self.is_windows else None

    @netbios_domain.default
    def _default_netbios_domain(self) -> str:
        return self.domain.partition(".")[0]

    @user_base.default
    def _default_user_base(self) -> tuple[str, ...]:
        return self._roots("cn=users,cn=accounts,")

    @group_base.default
    def _default_group_base(self) -> tuple[str, ...]:
        return self._roots("cn=groups,cn=accounts,")

    def _roots(self, freeipa_container: str) -> tuple[str, ...]:
        prefix = freeipa_container if self.preset == "freeipa" else ""
        domains = [name.strip(". ").lower() for name in (self.forest.values() or [self.domain])]
        # A global catalog's search of a domain covers its child domains too.
        tops = [
            name for name in domains if not any(name.endswith(f".{other}") for other in domains)
        ]
        return tuple(
            prefix + ",".join(f"dc={label}" for label in top.split(".")) for top in tops if top
        )

    @user_id_attribute.default
    def _default_user_id_attribute(self) -> str:
        rdn = re.match(r"(\w+)\s*=\s*\{username\}\s*,", self.user_dn)
        if self.is_windows:
            return "sAMAccountName"
        return rdn[1] if rdn else "uid"

    @password_policy.default
    def _default_password_policy(self) -> bool:
        return not self.is_windows

    @member_of_attribute.default
    def _default_member_of_attribute(self) -> str:
        # FreeIPA's memberOf already includes nested groups.
        return "memberOf" if self.preset == "freeipa" else ""

    @group_filter.default
    def _default_group_filter(self) -> str:
        searches = self.group_base and not (self.preset or self.member_of_attribute)
        return _ANY_MEMBER if searches else ""

    @nested_groups.default
    def _default_nested_groups(self) -> bool:
        return self.is_windows

    @client_tls.default
    def _client_tls(self) -> ClientTls:
        return ClientTls(self.ca_file, self.cert_file, self.key_file, self.key_password)

    def group_key(self, name: str) -> Hashable:
        return syntax.dn_key(name)

    def __attrs_post_init__(self) -> None:
        self._check_servers()
        self._check_users()
        self._check_groups()
        self._check_forest()
        for option in ("user_base", "group_base"):
            if any(base.strip() and not syntax.parse_dn(base) for base in getattr(self, option)):
                raise ValueError(
                    f"{option!r} is not a DN such as ou=people,dc=example,dc=org "
                    "(inside [ ], a DN needs quotes)"
                )
            # Without quotes, YAML reads [ou=people,dc=example,dc=org] as three items.
            if sum(len(syntax.parse_dn(base) or ()) == 1 for base in getattr(self, option)) > 1:
                raise ValueError(
                    f"{option!r} has parts of a DN as items; put quotes around each DN"
                )

    def _check_servers(self) -> None:
        if not self.urls:
            raise ValueError("'urls' is empty")
        for option in ("urls", "referral_urls"):
            for text in getattr(self, option):
                try:
                    url = syntax.Url.parse(text)
                    plain = not url.base and not re.search(r"[\s,]", text.strip())
                except ValueError:
                    plain = option == "urls" and is_srv_url(text)
                    if plain and not importlib.util.find_spec("dns"):
                        raise ValueError(
                            "'urls' needs the 'dns' extra: install loginmod[dns]"
                        ) from None
                if not plain:
                    raise ValueError(
                        f"{option!r} is a list of ldap://HOST[:PORT] or ldaps://HOST[:PORT]; "
                        "a base DN goes in user_base"
                    )
        # An empty password makes an anonymous bind, which servers accept.
        if self.bind_dn is not None and not (self.bind_dn.strip() and self.bind_password):
            raise ValueError("'bind_dn' needs 'bind_password', and neither may be empty")
        if self.bind_password is not None and self.bind_dn is None:
            raise ValueError("'bind_password' needs 'bind_dn'")
        if bool(self.preset) != bool(self.domain):
            raise ValueError("'preset' and 'domain' go together")
        if self.preset and not (self.bind_dn or self.user_dn):
            raise ValueError("'preset' needs a service account: give bind_dn and bind_password")

    def _check_users(self) -> None:
        _check_not_foreign("user_dn", self.user_dn, "username")
        if self.user_dn and not syntax.placeholders("user_dn", self.user_dn, ["username"]):
            raise ValueError("'user_dn' must use {username}")
        if not self.read_entry:
            if not self.user_dn or self.preset:
                raise ValueError("'read_entry' can be false only with user_dn, and with no preset")
            if self.needs_entry:
                raise ValueError(
                    "'read_entry' is false, so user_filter, member_of_attribute and "
                    "group_attributes cannot work"
                )
        elif not self.user_base and "=" not in self.user_dn:
            raise ValueError("give 'user_base', or a DN template as user_dn")
        if self.java_exact and self.preset:
            raise ValueError("'java_exact' does not go with a preset")
        _check_filter("user_filter", self.user_filter, ["username"])
        for attribute in self.attributes.values():
            if attribute.strip().lower() in _PASSWORDS:
                raise ValueError("'attributes' must not copy a password onto the identity")

    def _check_forest(self) -> None:
        if self.forest and not self.is_windows:
            raise ValueError("'forest' needs preset: active-directory")
        if self.forest and not self.bind_dn:
            raise ValueError("'forest' needs a service account: give bind_dn and bind_password")
        for names in (self.forest.keys(), self.forest.values()):
            if len(set(map(fold, names))) < len(names) or any("\\" in name for name in names):
                raise ValueError(
                    "'forest' gives each domain's NetBIOS name and DNS name, once each"
                )

    def _check_groups(self) -> None:
        used = _check_filter("group_filter", self.group_filter, ["dn", "user_id", "username"])
        if self.group_filter and not used:
            raise ValueError("'group_filter' must use {dn} or {user_id}, or all get every group")
        if self.group_filter and not self.group_base:
            raise ValueError("'group_filter' needs group_base")
        if self.group_link_attribute and not self.group_filter:
            raise ValueError("'group_link_attribute' needs group_filter")
        if self.only_linked_groups and not self.group_link_attribute:
            raise ValueError("'only_linked_groups' needs group_link_attribute")
        if any(attribute.strip().lower() in _PASSWORDS for attribute in self.group_attributes):
            raise ValueError("'group_attributes' must not make a group of a password")


def _check_not_foreign(option: str, template: str, ours: str) -> None:
    if has_only_foreign_placeholders(template):
        raise ValueError(
            f"{option!r} has {foreign_placeholder(template)}, which is another program's "
            f"placeholder; write {{{ours}}}, or escape the first character, such as % as \\25"
        )


def _check_filter(option: str, template: str, known: list[str]) -> set[str]:
    _check_not_foreign(option, template, known[0])
    used = syntax.placeholders(option, template, known)
    if re.search(r"%(s|\(\w+\)s)", template):
        raise ValueError(f"{option!r} has a % placeholder; write {{{known[0]}}}")
    if re.search(r"\([^=()]*\{", template):
        raise ValueError(f"{option!r} may have a placeholder only after an =")
    try:
        if template:
            check_filter(template)
    except ValueError as error:
        raise ValueError(f"{option!r} is not an LDAP filter: {error}") from None
    return used
