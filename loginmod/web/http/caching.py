"""Keeping a response that depends on the user out of shared caches."""

import functools
import re

from loginmod.web.http.messages import Headers

#: Proxies and CDNs obey these headers in preference to Cache-Control, as they do
#: CDN-Cache-Control and its vendors' variants.
_FOR_SHARED_CACHES = ("x-accel-expires", "surrogate-control")
#: What a response gets that says nothing about caching, as most do.
_PLAIN = (("Cache-Control", "private"), ("Vary", "Cookie, Authorization"))
_FILE_TYPES = re.compile(r"(?i)\s*(image|font|audio|video)/|[^;]*(/css|javascript|/wasm)\s*(;|$)")
_DIRECTIVE = re.compile(r'[^\s,=]+(?:\s*=\s*(?:"[^"]*"|[^,]*))?')


def looks_public(headers: Headers) -> bool:
    """True if the response is a static file, or the application has marked it `public`."""
    for name, value in headers:
        name = name.lower()
        if name == "last-modified" or (name == "content-type" and _FILE_TYPES.match(value)):
            return True
        if name == "cache-control" and "public" in map(_name, _DIRECTIVE.findall(value)):
            return True
    # A 304 for a file has only its ETag, and must not change what the 200 allowed.
    names = {name.lower() for name, _ in headers}
    return "etag" in names and "content-type" not in names


def made_private(headers: Headers) -> Headers:
    """Return the headers, changed so that only the visitor's own browser caches the response."""
    for name, _ in headers:
        if _is_about_caching(name):
            break
    else:
        return [*headers, *_PLAIN]
    kept, control, vary = [], "", ""
    for header in headers:
        name = header[0].lower()
        if name == "cache-control":
            control += f",{header[1]}"
        elif name == "vary":
            vary += f",{header[1]}"
        elif not _is_about_caching(name):
            kept.append(header)
    kept += [("Cache-Control", _private(control)), ("Vary", _varying(vary))]
    return kept


@functools.lru_cache(maxsize=256)
def _is_about_caching(name: str) -> bool:
    return name.lower().endswith(("cache-control", *_FOR_SHARED_CACHES)) or name.lower() == "vary"


@functools.lru_cache(maxsize=256)
def _private(control: str) -> str:
    # `private="Set-Cookie"` goes too, since it lets a shared cache keep all the rest.
    shared = ("public", "private", "s-maxage")
    others = [each.strip() for each in _DIRECTIVE.findall(control) if _name(each) not in shared]
    return ", ".join(["private", *others])


@functools.lru_cache(maxsize=256)
def _varying(vary: str) -> str:
    names = [name.strip() for name in vary.split(",") if name.strip()]
    if "*" in names:
        return "*"
    listed = [name.lower() for name in names]
    missing = [name for name in ("Cookie", "Authorization") if name.lower() not in listed]
    return ", ".join([*names, *missing])


def _name(directive: str) -> str:
    return directive.partition("=")[0].strip().lower()
