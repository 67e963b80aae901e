"""Reading what an OpenID provider's claims say about a user."""

import json
from collections.abc import Mapping
from typing import Any

from loginmod.model.errors import BadCredentialsError, DirectoryUnavailableError
from loginmod.model.text import same_but_for_case
from loginmod.web.sso.oidc.options import IssuerOptions

Flat = dict[str, list[str]]

#: Claims whose value may look like an address, but is a name that the provider has given out.
_ACCOUNT_NAMES = ("sub", "upn", "unique_name", "eppn", "eduperson_principal_name")
#: The same, unless the provider says that it is an unverified address.
_USER_NAMES = ("preferred_username", "username", "cognito:username")


def user_claims(
    provider: str, options: IssuerOptions, token: dict[str, Any], userinfo: dict[str, Any]
) -> Flat:
    """Return all claims, of which the token's come first. Raise if they cannot be relied on."""
    sources = [flattened(token), flattened(userinfo)]
    merged = sources[1] | sources[0]
    # Many providers let a user enter any address, so one that decides who gets in must be verified.
    deciding = [options.user_attribute, *(n for n in options.require_claims if "mail" in n.lower())]
    for name in [] if options.trust_addresses else deciding:
        for value in merged.get(name, ()):
            if _is_address(name, value, sources) and not _is_verified(name, value, sources):
                raise BadCredentialsError(
                    reason=f"{provider} has not verified the e-mail address in {name!r}; if users "
                    "cannot choose that claim, set `trust_addresses: true`"
                )
    _check_groups(provider, options, userinfo | token, merged)
    return merged


def _is_address(name: str, value: str, sources: list[Flat]) -> bool:
    if "@" not in value or name in _ACCOUNT_NAMES:
        return name == "email"
    if name not in _USER_NAMES:
        return True
    return any(
        _says(source, ["email_verified"], False) and _is_the_address(source, value)
        for source in sources
    )


def _is_verified(name: str, value: str, sources: list[Flat]) -> bool:
    for source in sources:
        has_claim = value in source.get(name, ())
        if has_claim and _says(source, [f"{name}_verified"], True):
            return True
        # xms_edov is Entra's claim that the owner of the address's domain has verified it.
        is_about_it = _is_the_address(source, value) if "email" in source else has_claim
        if is_about_it and _says(source, ["email_verified", "xms_edov"], True):
            return True
    return False


def _is_the_address(source: Flat, value: str) -> bool:
    return any(same_but_for_case(value, each) for each in source.get("email", [value]))


def _says(source: Flat, flags: list[str], wanted: bool) -> bool:
    words = ("true", "1") if wanted else ("false", "0")
    return any(value.lower() in words for flag in flags for value in source.get(flag, ()))


def _check_groups(provider: str, options: IssuerOptions, raw: dict[str, Any], flat: Flat) -> None:
    if not (name := options.groups_attribute):
        return
    elsewhere = raw.get("_claim_names")
    is_elsewhere = isinstance(elsewhere, dict) and elsewhere.keys() & {name, name.partition(".")[0]}
    if name not in flat and (is_elsewhere or (name == "groups" and raw.get("hasgroups"))):
        raise options.too_many_groups(provider)
    if any(value.startswith(('{"', '["')) for value in flat.get(name, ())):
        raise DirectoryUnavailableError(
            f"{name!r} from {provider} holds objects or lists; 'groups_attribute' needs names"
        )


def flattened(claims: Mapping[str, Any], prefix: str = "") -> Flat:
    """Return each claim as a list of strings. Nested names have dots: `realm_access.roles`."""
    found: Flat = {}
    for name, value in claims.items():
        if not prefix and name.startswith("_claim_"):
            continue
        if isinstance(value, dict) and prefix.count(".") < 8:
            found |= flattened(value, f"{prefix}{name}.")
        elif value is not None:
            values = value if isinstance(value, list) else [value]
            found[prefix + name] = [v if isinstance(v, str) else json.dumps(v) for v in values]
    return found
