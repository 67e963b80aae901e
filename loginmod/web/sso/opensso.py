"""The `opensso` plugin."""

import re
from collections.abc import Mapping
from typing import Any

import attrs
from werkzeug.sansio.http import parse_cookie

from loginmod.contracts.store import digest
from loginmod.model.errors import BadCredentialsError
from loginmod.sessions.session import Session
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import SiteVisit, site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.urls import Url, with_query
from loginmod.web.sso.client import outage
from loginmod.web.sso.front_channel import FrontChannelMessage
from loginmod.web.sso.redirecting import (
    LoginFlow,
    RedirectingProvider,
    RedirectOptions,
    VerifiedLogin,
    in_seconds,
)


class OpenSso(RedirectingProvider):
    """Login through the legacy REST API of OpenSSO and OpenAM. This site must get their cookie."""

    title = "opensso", "OpenSSO"

    @attrs.frozen(kw_only=True)
    class Options(RedirectOptions):
        server_url: Url
        realm: str | None = None
        cookie_name: str = "iPlanetDirectoryPro"
        user_attribute: str = attrs.field(default="uid", validator=attrs.validators.min_len(1))
        recheck: float = attrs.field(default=60, validator=attrs.validators.ge(0))

        def __attrs_post_init__(self) -> None:
            self.permit("server_url", self.server_url.text)

    options: Options

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        return self.accept(visit, self._verified_login(visit)) if self.token(visit) else None

    def login_message(self, visit: SiteVisit, flow: LoginFlow) -> FrontChannelMessage:
        return FrontChannelMessage(
            self._page("Login", with_query(self.address(visit), state=flow.state))
        )

    def verify(self, visit: SiteVisit, flow: LoginFlow) -> VerifiedLogin:
        return self._verified_login(visit)

    def logout_message(
        self, visit: SiteVisit, notes: Mapping[str, Any], back: str
    ) -> FrontChannelMessage:
        return FrontChannelMessage(self._page("Logout", back))

    def still_valid(self, visit: SiteVisit, session: Session) -> float | None:
        token = self.token(visit)
        same = digest(token) == self.notes(session)["token_hash"]
        return in_seconds(self.options.recheck) if same and self._is_valid(token) else None

    def token(self, visit: SiteVisit) -> str:
        return parse_cookie(visit.request.header("cookie")).get(self.options.cookie_name, "")

    def probe(self, site: Site) -> None:
        if self._is_valid("probe"):
            raise outage(self.options.server_url.text, "it accepts a token that it never issued")

    def _page(self, name: str, back: str) -> str:
        url = self.options.server_url / f"UI/{name}"
        return with_query(url, realm=self.options.realm, goto=back)

    def _verified_login(self, visit: SiteVisit) -> VerifiedLogin:
        if not (token := self.token(visit)):
            raise BadCredentialsError(
                reason=f"the cookie {self.options.cookie_name} did not arrive; "
                "its domain must cover this site"
            )
        if not self._is_valid(token):
            raise BadCredentialsError(reason=f"{self.name} says that the token is not valid")
        notes, due = {"token_hash": digest(token)}, in_seconds(self.options.recheck)
        return VerifiedLogin("", self._attributes(token), notes=notes, confirm_at=due)

    def _is_valid(self, token: str) -> bool:
        url = self.options.server_url / "identity/isTokenValid"
        reply = self.options.call(url, {"tokenid": token})
        if reply.status == 401:
            return False
        verdict = reply.ok().body.strip(b"\r\n")
        if verdict not in (b"boolean=true", b"boolean=false"):
            raise outage(url, "its answer is neither true nor false")
        return verdict == b"boolean=true"

    def _attributes(self, token: str) -> dict[str, list[str]]:
        options = self.options
        wanted = {
            options.user_attribute,
            options.groups_attribute,
            *(options.attributes or {}).values(),
        }
        spellings = {name.lower(): name for name in sorted(wanted) if name}
        reply = options.call(
            options.server_url / "identity/attributes",
            {"subjectid": token, "attributes_names": list(spellings.values())},
        )
        if reply.status == 401:
            raise BadCredentialsError(reason=f"{self.name} says that the token is not valid")
        # Keep only the requested attributes. The server may send more, even password hashes.
        found: dict[str, list[str]] = {}
        name = None
        for line in re.split("\r\n|\r|\n", reply.ok().body.decode(errors="surrogateescape")):
            key, _, value = line.partition("=")
            if key == "userdetails.attribute.name":
                name = spellings.get(value.lower())
            elif key == "userdetails.attribute.value" and name:
                found.setdefault(name, []).append(value)
        return found
