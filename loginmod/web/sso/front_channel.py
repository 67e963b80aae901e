"""Sending the browser to a provider with a message."""

import base64
import hashlib
import re
from collections.abc import Mapping

import attrs

from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Response, redirect

#: A stock nginx answers 502 if a response's headers, cookies included, pass 4 KB.
_MAX_LOCATION = 2500
_SUBMIT = "document.forms[document.forms.length - 1].submit()"
_SUBMIT_HASH = base64.b64encode(hashlib.sha256(_SUBMIT.encode()).digest()).decode()


@attrs.frozen(repr=False)
class FrontChannelMessage:
    url: str
    #: The fields to post. Without any, the browser gets the URL.
    fields: Mapping[str, str] = attrs.Factory(dict)

    def response(self, visit: SiteVisit, label: str, status: int = 302) -> Response:
        # A script is given the URL in the body of a JSON answer, where its length is no trouble.
        if not self.fields and (len(self.url) <= _MAX_LOCATION or visit.request.posts_json):
            return redirect(self.url, status)
        values = {"label": label, "url": self.url, "fields": self.fields, "script": _SUBMIT}
        page = visit.page("forward.html", 200, **values)
        headers = dict(page.headers)
        # A provider may run its logout in a frame. The page does nothing that needs a click.
        del headers["X-Frame-Options"]
        policy = re.sub(r"frame-ancestors[^;]*;?", "", headers["Content-Security-Policy"])
        headers["Content-Security-Policy"] = (
            f"{policy.strip('; ')}; script-src 'sha256-{_SUBMIT_HASH}'"
        )
        return Response(200, page.body, list(headers.items()))
