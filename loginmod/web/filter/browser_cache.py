"""Keeping the Back button from showing a user's pages after they have signed out.

`Clear-Site-Data` empties the browser's caches for the site. But the page that posted the logout
enters the back/forward cache only afterwards, when the next page replaces it. So that next page,
which may be the application's, is made to fetch the header once more.
"""

from loginmod.web.http.cookies import Cookies
from loginmod.web.http.messages import Headers, Request, Response

CLEAR = ("Clear-Site-Data", '"cache"')
#: This cookie says that the next page must fetch `CLEAR` again.
COOKIE = "signed_out"
#: The cookie's lifetime. The browser may visit a provider's logout before that page.
_SECONDS = 900


def clear(cookies: Cookies, headers: Headers) -> None:
    headers.append(CLEAR)
    cookies.set(COOKIE, "1", _SECONDS)


def clear_again(request: Request, cookies: Cookies, headers: Headers, url: str) -> Headers:
    """Return the header that has this response fetch `url`, if the response is a page."""
    given = {name.lower(): value for name, value in headers}
    is_page = given.get("content-type", "").startswith("text/html") and "location" not in given
    if not (is_page and request.navigates):
        return []
    cookies.drop(COOKIE)
    # Nearly every content security policy allows the site's own style sheets.
    return [("Link", f"<{url}>; rel=preload; as=style")]


def clearing_response(request: Request) -> Response:
    headers = [("Content-Type", "text/css"), ("Cache-Control", "no-store")]
    is_own = request.header("sec-fetch-site") in ("", "same-origin")
    return Response(200, b"", [*headers, CLEAR] if is_own else headers)
