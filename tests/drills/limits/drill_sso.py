"""The cases for "Single sign-on" in docs/limits.md."""

import base64
import io
import itertools
import json
import re
import time
import zlib
from urllib.parse import quote

import pytest
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils
from werkzeug import Response

from loginmod.web.sso import client
from loginmod.web.sso.saml import bindings
from loginmod.web.sso.saml.aggregate import find_provider
from tests.caps import MIB
from tests.drills.limits.shared import FORM, around, padded, statuses
from tests.drills.limits.table import boundary, covers, refused
from tests.web import sites
from tests.web.sites import bearer, form_of, wsgi_only
from tests.web.sso import played, saml_steps
from tests.web.sso.saml_steps import answer
from tests.web.sso.test_saml_metadata import entity
from tests.web.sso.test_saml_metadata import group as entities


class Chunks(io.RawIOBase):
    """A file that is made as it is read, so that it need not fit in memory."""

    def __init__(self, chunks):
        self.chunks = iter(chunks)

    def read(self, size):
        return next(self.chunks, b"")


@covers("SAML metadata")
def test_metadata_size(limit):
    start, end = entities(entity("ours") + "|").encode().split(b"|")
    other = entity("other", filler="|").encode()
    filler = other.replace(b"|", b" " * (MIB - len(other) + 1))

    def attempt(size):
        count, rest = divmod(size - len(start + end), MIB)
        chunks = itertools.chain([start + filler], [filler] * (count - 1), [b" " * rest + end])
        find_provider(Chunks(chunks), "all.xml", "urn:ours", ())

    boundary(attempt, limit, f"limit of {limit:,} bytes", seconds=15)


@covers("One entity in SAML metadata")
def test_entity_size(limit):
    def attempt(size):
        text = entities(entity("ours", filler=f"<a>{' ' * 1017}</a>" * (size // 1024)))
        find_provider(io.BytesIO(text.encode()), "all.xml", None, ())

    # The size is counted in chunks, the first of which has 1 MiB.
    attempt(limit - 1024)
    refused(lambda: attempt(limit + MIB), f"one entity is over the limit of {limit:,}")


@covers("The nesting of groups in SAML metadata")
def test_metadata_nesting(limit):
    def attempt(depth):
        text = entity("ours")
        for _ in range(depth):
            text = entities(text)
        find_provider(io.BytesIO(text.encode()), "all.xml", None, ())

    boundary(attempt, limit, f"deeper than the limit of {limit}")


def leave_and_return(visitor, target="/private", between=lambda: None):
    """Sign in at the OpenID provider that the test plays."""
    visitor.publish()
    asked = visitor.get("/sso/oidc/login", params={"next": target}).next_request.url.params
    between()
    visitor.answers["token"] = {
        "id_token": visitor.token(nonce=asked["nonce"]),
        "access_token": "a",
    }
    visitor.answers["userinfo"] = {"sub": "john"}
    return visitor.get(asked["redirect_uri"], params={"state": asked["state"], "code": "a"})


@wsgi_only
@covers("The URL to return to after a provider's login")
def test_target_through_a_provider(limit, play):
    def landing(size):
        return leave_and_return(play(), "/".ljust(size, "a")).headers["location"]

    assert (len(landing(limit)), landing(limit + 200)) == (limit, "/")


@wsgi_only
@covers("The time to sign in at a provider")
def test_time_at_a_provider(limit, play, clock, logged):
    def user_after(seconds):
        leave_and_return(visitor := play(), between=lambda: clock(seconds))
        return visitor.who()

    assert (user_after(limit - 5), user_after(limit + 1)) == ("oidc:john", None)
    assert "repeated or late" in logged()


@wsgi_only
@covers("An ID token that is kept for logout")
def test_kept_id_token(limit, play):
    def size_and_hint(padding):
        (visitor := play()).attempt(padding="x" * padding)
        size = len(visitor.answers["token"]["id_token"])
        return size, "id_token_hint" in (page := visitor.sign_out(follow=False)).text + str(
            page.headers
        )

    # Three bytes of a claim make four characters of the token.
    fits = (limit - size_and_hint(0)[0]) * 3 // 4
    tried = dict(size_and_hint(fits + n) for n in (-1, 0, 1, 2))
    assert tried == {size: size <= limit for size in tried}
    assert set(tried.values()) == {True, False}


@wsgi_only
@covers("A provider's response")
def test_provider_response(limit, play, logged):
    def send(size):
        visitor = play()

        def pad():
            keys = played.KEY.as_dict(private=False)
            visitor.answers["keys"] = json.dumps({"keys": [keys]}).ljust(size)

        return leave_and_return(visitor, between=pad)

    statuses(send, limit, 303, 503)
    assert f"over the limit of {limit:,} bytes" in logged()


@wsgi_only
@covers("A provider's signing keys")
def test_provider_keys(limit, play, logged):
    other = played.OTHER_KEY.as_dict(private=False)

    def send(position):
        visitor = play()
        keys = [other] * (position - 1) + [played.KEY.as_dict(private=False)]
        return leave_and_return(
            visitor, between=lambda: visitor.answers.update(keys={"keys": keys})
        )

    statuses(send, limit, 303, 401)
    assert "not signed by a key of" in logged()


@wsgi_only
@covers("A user's attributes from a provider, in all")
def test_claims(limit, play, logged):
    # The count includes the attributes' names, and some punctuation.
    assert play().attempt(userinfo={"a": "x" * (limit - 100)}).status_code == 200
    assert sites.refused(play().attempt(userinfo={"a": "x" * limit})) == 401
    assert f"over {limit:,} characters" in logged()


@wsgi_only
@covers("A CAS ticket, after its `ST-`", "A JOSSO assertion id")
def test_ticket(thing, limit, sso, stand_in, logged):
    calls, is_cas = [], "CAS" in thing
    stand_in.app = lambda *request: calls.append(1) or Response(status=500)(*request)
    more = {} if is_cas else {"requester": "shop"}
    visitor = sso("cas" if is_cas else "josso", server_url=stand_in.url, **more)

    def send(size):
        asked = visitor.get("/private").next_request.url.params
        back = asked["service" if is_cas else "josso_back_to"]
        return visitor.get(
            f"{back}&{'ticket=ST-' if is_cas else 'josso_assertion_id='}{'x' * size}"
        )

    # Only a ticket within the limit reaches the server, which is out of order.
    statuses(send, limit, 503, 401)
    assert len(calls) == 1
    assert f"{limit:,} characters" in logged()


@covers("A SAML response")
def test_saml_response(limit, saml):
    visitor = saml()

    def send(size):
        browser = visitor.another()
        action, fields = form_of(answer(browser))
        fields = {name: quote(value) for name, value in fields.items()}
        return browser.post(action, content=padded(fields, size), headers=FORM)

    assert "over the limit" in statuses(send, limit, 303, 413)

    def inflate(size):
        xml = b"<a>" + b" " * (size - 7) + b"</a>"
        bindings.parsed(base64.b64encode(zlib.compress(xml)).decode())

    boundary(inflate, limit, f"limit of {limit:,} bytes")


@wsgi_only
@covers("The difference between clocks, for an ID token")
def test_id_token_skew(limit, play):
    def send(seconds):
        return play().attempt(exp=int(time.time()) - seconds).status_code

    assert (send(limit - 5), send(limit + 1)) == (200, 401)


@wsgi_only
@covers("The difference between clocks, for an access token")
def test_access_token_skew(limit, sso, issuer):
    visitor = sso("bearer", issuer=issuer.url, audience="api")

    def send(seconds):
        token = issuer.token(exp=int(time.time()) - seconds)
        return visitor.get("/private", headers=bearer(token)).status_code

    assert (send(limit - 5), send(limit + 1)) == (200, 401)


@wsgi_only
@covers("The difference between clocks, for a SAML assertion")
def test_saml_skew(limit, saml, idp):
    def user_if_early_by(seconds):
        start = Utils.parse_time_to_SAML(time.time() + seconds)

        def change(xml):
            early = re.sub('NotBefore="[^"]*"', f'NotBefore="{start}"', xml)
            return saml_steps.resigned(early, idp)

        saml_steps.send(visitor := saml(), change)
        return visitor.who()

    assert (user_if_early_by(limit - 5), user_if_early_by(limit + 5)) == ("john", None)


@wsgi_only
@covers("The time for which a provider's keys and metadata are cached")
@pytest.mark.parametrize("is_down", [False, True])
def test_cached_keys(limits, sso, issuer, stand_in, clock, is_down):
    visitor, calls = sso("bearer", issuer=issuer.url, audience="api"), []

    def send():
        return visitor.get("/private", headers=bearer(issuer.token())).status_code, bool(calls)

    def serve(*request):
        calls.append(1)
        return (Response(status=500) if is_down else issuer.serve)(*request)

    send()
    stand_in.app = serve
    wanted = ((200, True), (503, True)) if is_down else ((200, False), (200, True))
    assert around(limits[is_down], clock, send) == wanted


@covers("The slowest download of metadata that may outlast `timeout`")
def test_slow_download(limit, stand_in):
    def download(bytes_a_second):
        def body():
            yield bytes(MIB)
            for _ in range(4):
                time.sleep(0.5)
                yield bytes(bytes_a_second // 2)

        stand_in.app = lambda *request: Response(body())(*request)
        client.HttpClient(timeout=1, tls="none").download(stand_in.url, io.BytesIO(), 10 * MIB)

    # The time-out also gives some slack, so this cannot come closer to the limit.
    download(limit)
    refused(lambda: download(limit // 3), "no whole answer", seconds=3)
