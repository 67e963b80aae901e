"""An OpenID provider: its endpoints, and the tokens that it signs."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from joserfc import jwk, jws, jwt
from joserfc.errors import JoseError

from loginmod.model.errors import AccessDeniedError, BadCredentialsError
from loginmod.web.sso.client import DocumentCache, outage
from loginmod.web.sso.oidc.options import TENANT, IssuerOptions

LEEWAY = 120
# No shared-secret (HMAC) algorithms, since an attacker could use a public key as the secret.
_ALGORITHMS = [f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_MAX_KEYS = 100

#: A key, and the only issuer for which it may sign. Only Entra names one.
_Key = tuple[jwk.Key, object]


class Issuer:
    def __init__(
        self, options: IssuerOptions, *, keys_url: str | None = None, signs_in: bool = True
    ) -> None:
        """Unset `signs_in` if only the issuer's keys are needed, and no other endpoint."""
        self.url, self._options = options.issuer.text, options
        self._keys_url, self._signs_in = keys_url, signs_in
        self.settings, self.keys = DocumentCache(self._discover), DocumentCache(self._fetch_keys)
        self._registry = jws.JWSRegistry(
            algorithms=[*_ALGORITHMS, "EdDSA", "Ed25519"], strict_check_header=False
        )
        # Room for a certificate chain in the header, and for long RSA keys.
        self._registry.max_header_length, self._registry.max_signature_length = 16384, 2048

    def _discover(self) -> dict[str, Any]:
        options, url = self._options, f"{self.url.rstrip('/')}/.well-known/openid-configuration"
        url = options.discovery_url.text if options.discovery_url else url
        found = options.call(url).ok().json()
        if (named := found.get("issuer")) not in (self.url, options.issuer_template):
            advice = "set 'tenants'" if TENANT in str(named) else "'issuer' must be equal"
            raise outage(url, f"it names the issuer {str(named)[:200]!r}, and {advice}")
        endpoints = ["jwks_uri"]
        if self._signs_in:
            endpoints += ["authorization_endpoint", "token_endpoint"]
            endpoints += filter(found.get, ["userinfo_endpoint", "end_session_endpoint"])
        try:
            for name in endpoints:
                found[name] = options.permit(name, found.get(name))
        except ValueError as error:
            raise outage(url, str(error)) from None
        return found

    def _fetch_keys(self) -> list[_Key]:
        url, keys = self._keys_url or self.settings.get()["jwks_uri"], []
        listed = self._options.call(url).ok().json().get("keys")
        for item in listed[:_MAX_KEYS] if isinstance(listed, list) else ():
            # Skip a key that cannot be imported, so that the other keys still work.
            with contextlib.suppress(JoseError, ValueError, TypeError, LookupError):
                keys.append((jwk.import_key(item), item.get("issuer")))
        if not keys:
            raise outage(url, "it lists no key that can be used")
        return keys

    def verify(
        self,
        what: str,
        token: str,
        audiences: Sequence[str],
        needed: Sequence[str],
        *,
        solicited: bool = False,
        leeway: int = LEEWAY,
        audience_claim: Callable[[dict[str, Any]], str] = lambda claims: "aud",
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the header and claims of a current token that this issuer signed for us."""
        found = self.signed(what, token, solicited=solicited)
        expected: dict[str, Any] = {name: {"essential": True} for name in needed}
        expected["iss"] = {"essential": True, "value": self._issuer_of(what, found.claims)}
        expected[audience_claim(found.claims)] = {"essential": True, "values": list(audiences)}
        try:
            jwt.JWTClaimsRegistry(leeway=leeway, **expected).validate(found.claims)
        except JoseError as error:
            raise BadCredentialsError(reason=f"the {what} is not valid: {error}") from None
        return found.header, found.claims

    def _issuer_of(self, what: str, claims: dict[str, Any]) -> str:
        """Return the issuer that the token must name."""
        tenants, tenant = self._options.tenants, str(claims.get("tid"))
        if tenants and tenant not in tenants:
            raise AccessDeniedError(
                reason=f"the {what} is from the tenant {tenant[:80]!r}, which is not in 'tenants'"
            )
        return self._options.issuer_template.replace(TENANT, tenant)

    def signed(self, what: str, token: str, *, solicited: bool) -> jwt.Token:
        """Return a token that one of the issuer's keys has signed. Its claims are not checked."""
        found = self._decode(token, self.keys.get())
        if found is None:
            # The keys may have been rotated, so fetch them again. Limit the rate for unsolicited
            # tokens, which anybody can send.
            found = self._decode(token, self.keys.get(newer_than=0 if solicited else 30))
        if found is None:
            raise BadCredentialsError(reason=f"the {what} is not signed by a key of {self.url}")
        return found

    def _decode(self, token: str, keys: Sequence[_Key]) -> jwt.Token | None:
        for key, only_for in keys:
            with contextlib.suppress(JoseError, ValueError, TypeError, RecursionError):
                found = jwt.decode(token, key, registry=self._registry)
                # Among many tenants, one tenant's own key must not sign for another.
                is_for_one = TENANT in self._options.issuer_template and only_for
                if not is_for_one or TENANT in str(only_for) or only_for == found.claims.get("iss"):
                    return found
        return None
