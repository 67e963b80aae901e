"""The two ways in which an OpenID provider tells us that a user has logged out."""

import time
from collections.abc import Collection, Mapping
from typing import Any

from loginmod.model.errors import BadCredentialsError
from loginmod.web.filter.signing_out import sign_out
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.sso.oidc.issuer import LEEWAY
from loginmod.web.sso.records import Records
from loginmod.web.sso.redirecting import FLOW_SECONDS

_EVENT = "http://schemas.openid.net/event/backchannel-logout"


def handles_of(id_token: Mapping[str, Any]) -> list[str]:
    """Return the names by which a logout may refer to the session that this ID token begins."""
    subject = id_token["sub"]
    return [
        f"sub {subject}",
        f"sid {id_token['sid']}" if "sid" in id_token else f"no sid {subject}",
    ]


def by_back_channel(records: Records, claims: Mapping[str, Any]) -> None:
    """End the sessions that a token names. Its signature and audience have been checked."""
    events = claims.get("events")
    is_logout = isinstance(events, dict) and isinstance(events.get(_EVENT), dict)
    if not is_logout or "nonce" in claims or not claims.keys() & {"sid", "sub"}:
        raise BadCredentialsError(reason="the token is not a logout token")
    if claims["iat"] + FLOW_SECONDS < time.time():
        raise BadCredentialsError(reason="the logout token is too old")
    if "sid" not in claims:
        handles = [f"sub {claims['sub']}"]
    else:
        # If we were never told a session's sid, it may be the one that is meant.
        handles = [f"sid {claims['sid']}"]
        handles += [f"no sid {claims['sub']}"] if "sub" in claims else []
    ends = claims["iat"] + FLOW_SECONDS + LEEWAY
    records.handle_logout("the logout token", f"logout {claims['jti']}", ends, handles)


def by_front_channel(
    visit: SiteVisit, records: Records, issuers: Collection[str], notes: Mapping[str, Any]
) -> None:
    """Act on the frame that the provider's logout page loads. `notes` are this session's."""
    request = visit.request
    if "iss" in request.query and request.query["iss"] not in issuers:
        raise BadCredentialsError(reason="the front-channel logout names another issuer")
    # A frame on another site gets no cookies. Knowing the sid is then the only proof.
    if sid := request.query.get("sid"):
        records.end_sessions(f"sid {sid}")
    is_a_link = request.header("sec-fetch-dest") not in ("", "iframe", "frame")
    is_another_session = sid and notes.get("has_sid", True)
    if notes and not (is_a_link or is_another_session):
        sign_out(visit)
