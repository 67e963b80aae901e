"""The `spnego` plugin."""

import base64
import time
from pathlib import Path

import attrs
import gssapi
from gssapi.raw.misc import GSSError

from loginmod.formats.text import read_bytes
from loginmod.model.errors import BadCredentialsError, DirectoryUnavailableError
from loginmod.web.filter.plugin import PluginResult
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.http.messages import Response
from loginmod.web.sso.accounts import AccountOptions
from loginmod.web.sso.provider import Provider
from loginmod.web.sso.spnego.token import authenticator

#: Kerberos accepts an authenticator for five minutes before and after its timestamp.
_REPLAY_SECONDS = 600


class Spnego(Provider):
    """Kerberos over HTTP (RFC 4559)."""

    title = "spnego", "Kerberos"

    @attrs.frozen(kw_only=True)
    class Options(AccountOptions):
        keytab: Path
        realms: tuple[str, ...] = attrs.field(validator=attrs.validators.min_len(1))
        session: bool = True

        def __attrs_post_init__(self) -> None:
            if read_bytes(self.keytab, 1 << 24)[:2] not in (b"\5\1", b"\5\2"):
                raise ValueError("'keytab' is not a keytab")

    options: Options

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.starts_session = options.session
        if options.session:
            self.paths, self.button = [self.path("login")], (self.label, self.path("login"))

    def retrieve(self, visit: Visit) -> PluginResult:
        visit = site_visit(visit)
        if (encoded := visit.request.authorization("negotiate")) is None:
            return None
        try:
            token = base64.b64decode(encoded, validate=True)
            unique = authenticator(token)
        except ValueError:
            raise BadCredentialsError(reason="the browser sent NTLM, or no ticket") from None
        principal, answer = self._accept(token)
        # Detect replays in the store, as the Kerberos library's replay cache covers only one
        # machine.
        self.records(visit).mark_used("the ticket", unique.hex(), time.time() + _REPLAY_SECONDS)
        credentials = self.options.credentials(self.name, self._username(principal), {})
        if answer:
            visit.headers.append(
                ("WWW-Authenticate", f"Negotiate {base64.b64encode(answer).decode()}")
            )
        return credentials

    def prompt(self, visit: Visit) -> Response | None:
        visit = site_visit(visit)
        if visit.request.authorization("negotiate") is not None:
            # The browser has already tried Negotiate, so let the next plugin prompt.
            return None
        plugins = [each for each in visit.plugins() if not isinstance(each, Spnego)]
        other = next(filter(None, (plugin.prompt(visit) for plugin in plugins)), None)
        # A browser with no ticket shows the body of the 401, so make that lead to the other login.
        if other and (url := dict(other.headers).get("Location")):
            other = visit.message(401, refresh=url)
        page = attrs.evolve(other or visit.message(401), status=401)
        return page.with_header("WWW-Authenticate", "Negotiate")

    def probe(self, site: Site) -> None:
        self._keys()

    def _keys(self) -> gssapi.Credentials:
        """Load the keytab. It is read on every call, so that a new keytab needs no restart."""
        try:
            return gssapi.Credentials(
                usage="accept", store={"keytab": f"FILE:{self.options.keytab}"}
            )
        except GSSError as error:
            raise DirectoryUnavailableError(f"the keytab cannot be used: {error}") from None

    def _accept(self, token: bytes) -> tuple[str, bytes | None]:
        context = gssapi.SecurityContext(creds=self._keys(), usage="accept")
        try:
            answer = context.step(token)
            # gssapi raises a failure when `complete` is read, not in step().
            if not context.complete:
                raise BadCredentialsError(reason="the browser offered something before Kerberos")
            principal, service = str(context.initiator_name), str(context.target_name)
        except (GSSError, UnicodeError) as error:
            raise BadCredentialsError(reason=f"the ticket was refused: {error}") from None
        if not service.upper().startswith("HTTP/"):
            raise BadCredentialsError(reason=f"the ticket is for the service {service!r}")
        return principal, answer

    def _username(self, principal: str) -> str:
        name, _, realm = principal.rpartition("@")
        if realm not in self.options.realms:
            raise BadCredentialsError(reason=f"the realm of {principal!r} is not one of 'realms'")
        if "\\" in name or name.startswith("WELLKNOWN/"):
            raise BadCredentialsError(reason=f"{principal!r} is not a plain user's name")
        # Only users of the first realm lose the @REALM suffix, since two realms may each have a
        # john.
        return name if realm == self.options.realms[0] else principal
