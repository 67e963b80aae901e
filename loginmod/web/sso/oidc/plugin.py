"""The `oidc` plugin."""

import base64
import hashlib
import time
from collections.abc import Iterable, Mapping
from typing import Any, Literal
from urllib.parse import quote_plus

import attrs

from loginmod.contracts.directory import PROBE
from loginmod.model.errors import AccessDeniedError, BadCredentialsError
from loginmod.model.values import Secret
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response
from loginmod.web.http.urls import Url, with_query
from loginmod.web.sso.client import Reply, outage
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.oidc import logout
from loginmod.web.sso.oidc.issuer import LEEWAY, Issuer
from loginmod.web.sso.oidc.options import IssuerOptions
from loginmod.web.sso.oidc.profile import user_claims
from loginmod.web.sso.redirecting import (
    LoginFlow,
    RedirectingProvider,
    RedirectOptions,
    VerifiedLogin,
)

#: Parameters of the authorization request on which the flow's safety or our checks depend.
_OUR_PARAMETERS = (
    *("response_type", "response_mode", "client_id", "redirect_uri", "scope", "state", "nonce"),
    *("code_challenge", "code_challenge_method", "request", "request_uri"),
)
#: Errors that mean that this client is not set up as it should be.
_SET_UP_ERRORS = ("invalid_client", "unauthorized_client", "unsupported_grant_type")
#: Servers refuse a request line of over 8 KB.
_MAX_HINT = 7000


class Oidc(RedirectingProvider):
    """OpenID Connect: the code flow, with PKCE."""

    title = "oidc", "OpenID Connect"

    @attrs.frozen(kw_only=True, slots=False)
    class Options(IssuerOptions, RedirectOptions):
        client_id: str
        client_secret: Secret | None = None
        client_auth: Literal["basic", "post"] | None = None
        scopes: tuple[str, ...] = ("profile", "email")
        userinfo: bool = True
        authorization_parameters: Mapping[str, str] = attrs.field(factory=dict)
        acr: tuple[str, ...] = ()
        other_audiences: tuple[str, ...] = ()
        logout_url: Url | None = None

        @authorization_parameters.validator
        def _check_authorization_parameters(self, _: object, given: Mapping[str, str]) -> None:
            for name in given.keys() & _OUR_PARAMETERS:
                raise ValueError(f"'authorization_parameters' cannot set {name!r}")
            if "acr_values" in given:
                raise ValueError("set 'acr' instead of acr_values, so that the answer is checked")
            if not given.get("max_age", "0").isdecimal():
                raise ValueError("max_age is a whole number of seconds")

        def __attrs_post_init__(self) -> None:
            super().__attrs_post_init__()
            if self.logout_url:
                self.permit("logout_url", self.logout_url.text)

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.paths.append(self.path("logout"))
        self.admits_the_public = options.admits_the_public
        self._issuer = Issuer(options)

    def login_message(self, visit: SiteVisit, flow: LoginFlow) -> FrontChannelMessage:
        challenge, options = hashlib.sha256(flow.value("verifier").encode()).digest(), self.options
        parameters = dict(options.authorization_parameters)
        if flow.max_age is not None:
            # Ask for half, so that the user has time left for the page. Some providers ignore 0.
            wanted = max(flow.max_age // 2, 1)
            parameters["max_age"] = str(min(wanted, int(parameters.get("max_age", wanted))))
        url = with_query(
            self._issuer.settings.get()["authorization_endpoint"],
            response_type="code",
            client_id=options.client_id,
            redirect_uri=self.address(visit),
            scope=" ".join(dict.fromkeys(" ".join(["openid", *options.scopes]).split())),
            state=flow.state,
            nonce=flow.value("nonce"),
            code_challenge=base64.urlsafe_b64encode(challenge).decode().rstrip("="),
            code_challenge_method="S256",
            acr_values=" ".join(options.acr) or None,
            **parameters,
        )
        return FrontChannelMessage(url)

    def verify(self, visit: SiteVisit, flow: LoginFlow) -> VerifiedLogin:
        code = self._code(visit.request.query)
        tokens = self._tokens(self._ask_for_tokens(self.address(visit), flow, code), code)
        claims = self._claims("ID token", tokens["id_token"], ["sub"], solicited=True)
        if claims.get("nonce") != flow.value("nonce"):
            raise BadCredentialsError(reason="the ID token has another login's nonce")
        self.records(visit).mark_used("the ID token", claims["nonce"], claims["exp"] + LEEWAY)
        self._check_authentication(claims)
        profile = self._userinfo(tokens.get("access_token"), claims)
        auth_time = claims.get("auth_time")
        return VerifiedLogin(
            claims["sub"],
            user_claims(self.name, self.options, claims, profile),
            logout.handles_of(claims),
            notes={"has_sid": "sid" in claims},
            token=tokens["id_token"] if len(tokens["id_token"]) <= _MAX_HINT else "",
            proved_at=auth_time if type(auth_time) in (int, float) else None,
        )

    def logout_message(
        self, visit: SiteVisit, notes: Mapping[str, Any], back: str
    ) -> FrontChannelMessage | None:
        given = self.options.logout_url
        url = given.text if given else self._issuer.settings.get().get("end_session_endpoint")
        if not url:
            return None
        hint, client_id = self.token(visit) or None, self.options.client_id
        # Cognito has its own name for the parameter, and other providers ignore that.
        backs = {"post_logout_redirect_uri": back, "logout_uri": back}
        return FrontChannelMessage(
            with_query(url, id_token_hint=hint, client_id=client_id, **backs)
        )

    def serve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if self.leaf(visit) != "logout":
            return super().serve(visit)
        records = self.records(visit)
        try:
            if visit.request.method == "POST":
                token = visit.request.form.get("logout_token", "")
                logout.by_back_channel(records, self._claims("logout token", token, ["jti"]))
            else:
                notes = self.notes(visit.session)
                logout.by_front_channel(visit, records, self.options.issuers, notes)
        except (BadCredentialsError, AccessDeniedError) as error:
            visit.log_refusal(error)
            return Response(400)
        return Response(200)

    def probe(self, site: Site) -> None:
        self._issuer.keys.get()
        reply = self._ask_for_tokens(site.public(self.path("callback")), LoginFlow(PROBE), PROBE)
        is_bare_refusal = reply.status == 401 and not reply.body.lstrip().startswith(b"{")
        answer = {} if is_bare_refusal else reply.json()
        if reply.status == 401 or answer.get("error") in _SET_UP_ERRORS:
            raise outage(reply.url, f"it answered {self._described(answer) or 'invalid_client'}")

    def _claims(
        self, what: str, token: str, needed: list[str], *, solicited: bool = False
    ) -> dict[str, Any]:
        """Return the claims of a valid ID or logout token that was issued to this client."""
        client_id, needed = self.options.client_id, ["iat", "exp", *needed]
        _, claims = self._issuer.verify(what, token, [client_id], needed, solicited=solicited)
        audiences = claims["aud"] if isinstance(claims["aud"], list) else [claims["aud"]]
        trusted = [client_id, *self.options.other_audiences]
        default_party = client_id if all(each in trusted for each in audiences) else None
        if claims.get("azp", default_party) != client_id:
            raise BadCredentialsError(
                reason=f"the {what} was issued to another client (azp), or has audiences "
                f"that are not in 'other_audiences': {str(audiences)[:300]}"
            )
        return claims

    def _check_authentication(self, claims: Mapping[str, Any]) -> None:
        """Check what was demanded, since a visitor can take a demand out of the URL."""
        options = self.options
        if options.acr and claims.get("acr") not in options.acr:
            raise AccessDeniedError(
                reason=f"the user signed in by {str(claims.get('acr'))[:200]!r}, not by 'acr'"
            )
        if (max_age := options.authorization_parameters.get("max_age")) is not None:
            signed_in_at = claims.get("auth_time")
            is_known = isinstance(signed_in_at, int | float)
            if not is_known or claims["auth_time"] + int(max_age) + LEEWAY < time.time():
                raise AccessDeniedError(reason="auth_time is missing, or older than max_age")

    def _code(self, query: Mapping[str, str]) -> str:
        # Check `iss` (RFC 9207), so that one provider's response is refused at another's callback.
        settings = self._issuer.settings.get()
        must_name_itself = settings.get("authorization_response_iss_parameter_supported")
        is_named = query.get("iss") in {self._issuer.url, *self.options.issuers}
        if (must_name_itself or "iss" in query) and not is_named:
            raise BadCredentialsError(reason=f"the answer does not name the issuer of {self.name}")
        if query.get("error") in ("server_error", "temporarily_unavailable"):
            raise outage(self._issuer.url, self._described(query))
        if query.get("error") or not query.get("code"):
            problem = self._described(query, [query.get("code", "")]) or "no code"
            raise BadCredentialsError(reason=f"{self.name} refused: {problem}")
        return query["code"]

    def _described(self, answer: Mapping[str, Any], secrets: Iterable[str] = ()) -> str:
        """Return an answer's error and its description, without any secret that they quote."""
        text = ": ".join(
            str(answer[name]) for name in ("error", "error_description") if answer.get(name)
        )
        hidden = list(secrets)
        if client_secret := self.options.client_secret:
            hidden += [self._basic_credentials(client_secret.reveal()), client_secret.reveal()]
        # Hiding a very short value would only garble the text.
        for secret in (each for each in hidden if len(each) > 3):
            # A provider may quote a value as it was sent, before decoding it.
            text = text.replace(quote_plus(secret), "***").replace(secret, "***")
        return text[:500]

    def _basic_credentials(self, secret: str) -> str:
        pair = ":".join(map(quote_plus, (self.options.client_id, secret)))
        return base64.b64encode(pair.encode()).decode()

    def _ask_for_tokens(self, callback: str, flow: LoginFlow, code: str) -> Reply:
        settings, options = self._issuer.settings.get(), self.options
        form = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": callback,
            "code_verifier": flow.value("verifier"),
        }
        headers = {"Accept": "application/json"}
        methods = settings.get("token_endpoint_auth_methods_supported") or ["client_secret_basic"]
        if not options.client_secret:
            form["client_id"] = options.client_id
        elif options.client_auth == "basic" or (
            not options.client_auth and "client_secret_basic" in methods
        ):
            credentials = self._basic_credentials(options.client_secret.reveal())
            headers["Authorization"] = f"Basic {credentials}"
        else:
            form |= {
                "client_id": options.client_id,
                "client_secret": options.client_secret.reveal(),
            }
        return options.call(settings["token_endpoint"], form, **headers)

    def _tokens(self, reply: Reply, code: str) -> dict[str, Any]:
        tokens = reply.json()
        error = self._described(tokens, [code]) or "no ID token"
        if tokens.get("error") == "invalid_grant":
            raise BadCredentialsError(reason=f"{self.name} refused the code: {error}")
        if reply.status != 200 or not isinstance(tokens.get("id_token"), str):
            raise outage(reply.url, f"it answered {reply.status}, {error}")
        return tokens

    def _userinfo(self, access_token: object, id_token: Mapping[str, Any]) -> dict[str, Any]:
        if not self.options.userinfo:
            return {}
        url = self._issuer.settings.get().get("userinfo_endpoint")
        if not url:
            return {}
        bearer = f"Bearer {access_token}"
        reply = self.options.call(
            url, Authorization=bearer, Accept="application/json, application/jwt"
        )
        if reply.status == 401:
            raise outage(url, "it refused the access token; `userinfo: false` does without it")
        # Every signed token starts with the base64 of an opening brace.
        is_signed = reply.ok().body.lstrip().startswith(b"e") and reply.body.count(b".") == 2
        found = self._signed_userinfo(reply, id_token) if is_signed else reply.json()
        if found.get("sub") != id_token["sub"]:
            raise BadCredentialsError(reason="userinfo describes another user than the ID token")
        return found

    def _signed_userinfo(self, reply: Reply, id_token: Mapping[str, Any]) -> dict[str, Any]:
        text, client_id = reply.body.strip().decode("latin-1"), self.options.client_id
        found = self._issuer.signed("userinfo", text, solicited=True).claims
        audiences = found.get("aud", client_id)
        is_for_us = client_id in (audiences if isinstance(audiences, list) else [audiences])
        if found.get("iss", id_token["iss"]) != id_token["iss"] or not is_for_us:
            raise BadCredentialsError(reason="the userinfo has another issuer or audience")
        return found
