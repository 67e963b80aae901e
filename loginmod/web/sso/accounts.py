"""Conversion of a provider's claims about a user into credentials for the stack."""

import logging
import re
import time
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import attrs

from loginmod.contracts.credentials import TrustedCredentials
from loginmod.model.errors import AccessDeniedError, BadCredentialsError, DirectoryUnavailableError
from loginmod.model.group_mapping import GroupMapping
from loginmod.model.text import MAX_NAME, fault

log = logging.getLogger("loginmod.logins")

#: The most characters allowed in one user's attributes and groups, which the session must store.
MAX_CLAIMS = 1 << 17

Claims = Mapping[str, Sequence[str]]


@attrs.frozen(kw_only=True)
class AccountOptions(GroupMapping):
    name: str = attrs.field(default="", validator=attrs.validators.matches_re("[A-Za-z0-9_-]{,32}"))
    label: str = ""
    accounts: Literal["directory", "provider"] = "directory"
    user_id: str | None = attrs.field(default=None)
    user_attribute: str = ""
    groups_attribute: str = attrs.field()
    attributes: Mapping[str, str] | None = None
    require_claims: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)
    require_groups: bool = False
    #: When missing groups were last reported.
    _warned: dict[str, float] = attrs.field(init=False, factory=dict, repr=False, eq=False)

    #: Claims that describe the message rather than the user, and are not kept by default.
    protocol_claims: ClassVar[frozenset[str]] = frozenset()

    @require_claims.validator
    def _check_require_claims(self, _: object, required: Mapping[str, tuple[str, ...]]) -> None:
        for name, values in required.items():
            if not (values and all(values)):
                raise ValueError(f"'require_claims' has no value for {name!r}")

    @user_id.validator
    def _check_user_id(self, _: object, template: str | None) -> None:
        if template is not None and not re.fullmatch(r"[^{}]*\{username\}[^{}]*", template):
            raise ValueError("'user_id' holds {username} once, as in partner:{username}")

    @groups_attribute.default
    def _groups(self) -> str:
        return "groups" if self.accounts == "provider" else ""

    def template(self, provider: str) -> str:
        # Prefix the provider's name, so that its john is not mistaken for the directory's john or
        # for another provider's.
        own = f"{provider}:" if self.accounts == "provider" else ""
        return self.user_id or own + "{username}"

    def credentials(self, provider: str, username: str, claims: Claims) -> TrustedCredentials:
        """Return the user's credentials. `username` is the name that the protocol itself gives."""
        self._check_required(provider, claims)
        if wanted := self.user_attribute:
            values = set(claims.get(wanted, ()))
            if len(values) != 1:
                raise BadCredentialsError(
                    reason=f"{provider} gave {len(values)} values of {wanted!r}, not one; "
                    f"it gave: {', '.join(sorted(claims))[:500]}"
                )
            (username,) = values
        if problem := fault(username.strip(), MAX_NAME):
            raise BadCredentialsError(reason=f"the user name from {provider} {problem}")
        if username != username.strip():
            raise BadCredentialsError(
                reason=f"{provider} named {username!r}, who may be another user"
            )
        table = self.attributes
        if table is None:
            kept = claims if self.accounts == "provider" else ()
            table = {name: name for name in kept if name not in self.protocol_claims}
        attributes = {ours: tuple(claims[name]) for ours, name in table.items() if name in claims}
        groups = self._groups_in(provider, username, claims)
        if sum(len(repr(part)) for part in (attributes, groups)) > MAX_CLAIMS:
            raise BadCredentialsError(
                reason=f"the attributes of {username!r} are over {MAX_CLAIMS:,} characters"
            )
        return TrustedCredentials(
            self.template(provider).replace("{username}", username),
            memberships=frozenset().union(*map(self.memberships_of, groups)),
            attributes=attributes,
            in_directory=self.accounts == "directory",
        )

    def _check_required(self, provider: str, claims: Claims) -> None:
        for name, permitted in self.require_claims.items():
            given = claims.get(name, ())
            if set(map(_comparable, permitted)).isdisjoint(map(_comparable, given)):
                found = f"is {str(list(given))[:300]}" if given else "is missing"
                raise AccessDeniedError(
                    reason=f"{name!r} from {provider} {found}; see 'require_claims'"
                )

    def _groups_in(self, provider: str, username: str, claims: Claims) -> Sequence[str]:
        if not (wanted := self.groups_attribute):
            return ()
        groups = claims.get(wanted, ())
        inner = sorted(name for name in claims if name.startswith(f"{wanted}."))
        if inner and not groups:
            raise DirectoryUnavailableError(
                f"{wanted!r} from {provider} is an object, not a list of groups; "
                f"set 'groups_attribute' to one of: {', '.join(inner)[:300]}"
            )
        if not groups and self.require_groups:
            raise AccessDeniedError(reason=f"{provider} gave no {wanted!r} for {username!r}")
        # Many providers leave the claim out for a user with no groups, so this is no refusal.
        if wanted not in claims and self._warned.get("at", 0) + 3600 < time.time():
            self._warned["at"] = time.time()
            log.warning(
                "%s sent no %r (groups_attribute), so %r gets no groups from it; it sent: %.500r",
                *(provider, wanted, username, sorted(claims)),
            )
        return groups

    def too_many_groups(self, provider: str) -> DirectoryUnavailableError:
        return DirectoryUnavailableError(
            f"{provider} left {self.groups_attribute!r} out, as there are too many to send; "
            "have it send only the groups that are assigned to this application"
        )


def _comparable(value: str) -> str:
    # YAML and Python write True in several ways.
    return value.lower() if value.lower() in ("true", "false") else value
