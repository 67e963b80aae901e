"""The `bearer` plugin."""

import base64
import contextlib
import json
import time
from collections.abc import Mapping
from typing import Any

import attrs

from loginmod.model.errors import AccessDeniedError, BadCredentialsError, LoginError
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response
from loginmod.web.http.urls import Url
from loginmod.web.plugins.bearer_scheme import CHALLENGE, BearerScheme
from loginmod.web.sso.oidc.issuer import Issuer
from loginmod.web.sso.oidc.options import IssuerOptions
from loginmod.web.sso.oidc.profile import flattened, user_claims
from loginmod.web.sso.provider import Provider

#: Seconds by which the clocks may differ. Access tokens often last only five minutes.
LEEWAY = 30
#: Claims that only an access token has: OAuth's own, and then Entra's and Okta's.
_ACCESS_CLAIMS = {"scope", "client_id", "scp", "azpacr", "appidacr", "cid"}
#: Claims that only an ID token has.
_ID_CLAIMS = {"nonce", "at_hash", "c_hash", "s_hash"}
_SCOPE = attrs.validators.matches_re(r"[!#-\[\]-~]+")


class _ScopeError(AccessDeniedError):
    """The token is valid, but was issued for less than this site requires."""


class Bearer(BearerScheme, Provider):
    """Accepts the JWT access tokens that a provider has issued for this site."""

    title = "bearer", "Access token"

    @attrs.frozen(kw_only=True, slots=False)
    class Options(IssuerOptions):
        audience: tuple[str, ...] = attrs.field(validator=attrs.validators.min_len(1))
        jwks_url: Url | None = None
        scopes: tuple[str, ...] = attrs.field(
            default=(), validator=attrs.validators.deep_iterable(_SCOPE)
        )

        def __attrs_post_init__(self) -> None:
            super().__attrs_post_init__()
            if self.jwks_url:
                self.permit("jwks_url", self.jwks_url.text)
            if not all(map(str.strip, self.audience)):
                raise ValueError("'audience' is empty")

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        keys_url = options.jwks_url.text if options.jwks_url else None
        self._issuer = Issuer(options, keys_url=keys_url, signs_in=False)
        self.admits_the_public = options.admits_the_public

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        text = visit.request.authorization("bearer") or ""
        if str(_unverified_claims(text).get("iss")) not in self.options.issuers:
            return None
        header, claims = self._issuer.verify(
            "access token",
            text,
            self.options.audience,
            ["sub", "exp"],
            leeway=LEEWAY,
            audience_claim=_audience_claim,
        )
        if not _is_access_token(header, claims):
            raise BadCredentialsError(
                reason="the token is not an access token: it is an ID, logout or refresh token, "
                "or has neither the type at+jwt nor a claim such as scope"
            )
        self._check_holder(claims)
        about_user = user_claims(self.name, self.options, claims, {})
        visit.token_is_valid = lambda: time.time() < claims["exp"] + LEEWAY
        return self.options.credentials(self.name, claims["sub"], about_user)

    def _check_holder(self, claims: Mapping[str, Any]) -> None:
        if "cnf" in claims:
            raise BadCredentialsError(reason="the access token is bound to a key (cnf)")
        # RFC 9068, section 5: a client may be able to register itself under a user's name.
        is_a_client = claims["sub"] in (claims.get("client_id"), claims.get("azp"))
        if is_a_client and self.options.accounts == "directory":
            raise BadCredentialsError(reason="the access token is a client's own, not a user's")
        granted = flattened(claims)
        scopes = " ".join([*granted.get("scope", ()), *granted.get("scp", ())]).split()
        if missing := sorted(set(self.options.scopes) - set(scopes)):
            raise _ScopeError(reason=f"the access token lacks the scope {' '.join(missing)}")

    def failed(self, visit: Visit, error: LoginError) -> Response:
        if not isinstance(error, _ScopeError):
            return super().failed(visit, error)
        needed = " ".join(self.options.scopes)
        challenge = f'{CHALLENGE}, error="insufficient_scope", scope="{needed}"'
        return site_visit(visit).message(403).with_header("WWW-Authenticate", challenge)

    def probe(self, site: Site) -> None:
        self._issuer.keys.get()


def _unverified_claims(text: str) -> dict[str, Any]:
    """Read a token's claims without checking them, only to choose among several issuers."""
    with contextlib.suppress(ValueError, RecursionError):
        _, payload, _ = text.split(".")
        if isinstance(claims := json.loads(base64.urlsafe_b64decode(payload + "==")), dict):
            return claims
    return {}


def _audience_claim(claims: Mapping[str, Any]) -> str:
    """Cognito names only the client, unless the client has asked for a token for one resource."""
    is_cognitos = claims.get("token_use") == "access" and "aud" not in claims
    return "client_id" if is_cognitos else "aud"


def _is_access_token(header: Mapping[str, Any], claims: Mapping[str, Any]) -> bool:
    kind = str(header.get("typ", "JWT")).lower().removeprefix("application/")
    # Keycloak and Cognito state the kind in a claim.
    stated = claims.get("typ", claims.get("token_use"))
    if kind not in ("at+jwt", "jwt") or "events" in claims:
        return False
    if stated is not None:
        return str(stated).lower() in ("bearer", "access")
    if kind == "at+jwt":
        return True
    # The issuer signs ID tokens with the same keys, and may give them the same audience.
    return bool(claims.keys() & _ACCESS_CLAIMS) and not claims.keys() & _ID_CLAIMS
