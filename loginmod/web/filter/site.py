"""The `web` section of the configuration, once it is loaded."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

import attrs

from loginmod.checks.waiting import LoginLimit
from loginmod.manager.realm import Realm
from loginmod.model.client import Network
from loginmod.web.filter.assets import Logo
from loginmod.web.filter.constraints import Constraint
from loginmod.web.filter.pages import POLICY, Pages
from loginmod.web.filter.plugin import Plugin
from loginmod.web.http.hosts import CookieDomain, Host
from loginmod.web.http.messages import Request, ServerRequest
from loginmod.web.http.patterns import normal_forms
from loginmod.web.http.urls import LocalPath, Url
from loginmod.web.languages import language
from loginmod.web.languages.tags import LanguageTag


@attrs.frozen(kw_only=True)
class SiteOptions:
    public_url: Url | None = None
    trusted_proxies: tuple[Network, ...] = ()
    trust_unix_socket: bool = False
    constraints: tuple[Constraint, ...] = ()
    websocket_origins: tuple[Url, ...] = ()
    json_origins: tuple[Url, ...] = ()
    allow_preflights: bool = False
    max_logins: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.gt(0))
    )
    hosts: tuple[Host, ...] = ()
    cookie_domain: CookieDomain | None = None
    cookie_name: str = "loginmod"
    home_path: LocalPath = LocalPath("/")
    dologin_path: LocalPath = LocalPath("/dologin")
    code_path: LocalPath = LocalPath("/login/code")
    logout_path: LocalPath = LocalPath("/logout")
    after_logout_path: LocalPath | None = None
    title: str = ""
    logo: Path | None = None
    templates: Path | None = None
    languages: tuple[LanguageTag, ...] = attrs.field(
        default=(LanguageTag("en"),), validator=attrs.validators.min_len(1)
    )
    translations: Path | None = None
    content_security_policy: str = POLICY

    def __attrs_post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z][\w-]{0,31}", self.cookie_name, re.ASCII):
            raise ValueError("'cookie_name' is a word of up to 32 letters, digits, _ and -")
        if self.public_url and "?" in self.public_url.text:
            raise ValueError("'public_url' has no query")
        if self.hosts or self.cookie_domain:
            self._check_hosts()

    @property
    def public_host(self) -> Host | None:
        url = self.public_url
        return Host.from_header(urlsplit(url.text).netloc) if url else None

    def _check_hosts(self) -> None:
        if (own := self.public_host) is None:
            raise ValueError("'hosts' and 'cookie_domain' need 'public_url', where users sign in")
        domain = self.cookie_domain
        for host in (own, *self.hosts):
            if not (host.is_within(domain) if domain else host.name == own.name):
                raise ValueError(
                    f"{host.name} would not receive the session cookie; "
                    "set 'cookie_domain' to a domain that includes it and 'public_url'"
                )


class Site:
    """The filter's options, plugins, routes and pages. One instance is shared by all threads."""

    def __init__(
        self, realm: Realm, options: SiteOptions, plugins: Sequence[Plugin], file: str
    ) -> None:
        #: The name of the configuration file.
        self.file = file
        self.realm, self.options, self.plugins = realm, options, plugins
        self.pages = Pages(options.templates, options.content_security_policy)
        self.logo = Logo(options.logo) if options.logo else None
        self.languages = language.load(options.languages, options.translations)
        realm.login_limit = LoginLimit(options.max_logins) if options.max_logins else None
        self.routes: dict[str, Plugin] = {}
        self._match_cached = functools.lru_cache(maxsize=1024)(self._match)
        self.after_logout = options.after_logout_path or options.logout_path
        url = options.public_url
        self.prefix, self.https = (url.path, url.text.startswith("https")) if url else ("", False)
        listed = [options.public_host, *options.hosts] if options.hosts else []
        #: The hosts that share the login, by origin. Empty unless `hosts` is configured.
        self.origins = {
            host.origin("https" if self.https else "http"): host for host in listed if host
        }
        self._is_by_path_alone = not any(each.methods or each.host for each in options.constraints)

    def public(self, path: str) -> str:
        """Return the absolute URL of a path, to give to a provider.

        The URL is built from `public_url`, never from the request.
        """
        url = self.options.public_url
        return url / path if url else path

    @property
    def password_link_url(self) -> str | None:
        """The URL of the page that takes password links, if a plugin declares one."""
        paths = (getattr(plugin, "password_link_path", None) for plugin in self.plugins)
        return next((self.public(path) for path in paths if path), None)

    @property
    def form_path(self) -> str | None:
        """The path of the login form, if the chain has the plugin `form`."""
        return next(filter(None, (getattr(each, "form_path", None) for each in self.plugins)), None)

    def route(self, plugin: Plugin) -> None:
        for path in plugin.paths:
            if self.routes.setdefault(path, plugin) is not plugin:
                raise ValueError(f"the path {path} is in use already")

    def without_prefix(self, path: str) -> str:
        """Return the path without the prefix of `public_url`, which not every proxy strips."""
        return path[len(self.prefix) :] if path.startswith(f"{self.prefix}/") else path

    def owner(self, request: Request) -> Plugin | None:
        """Return the plugin that serves the request's path itself, or None."""
        return self.routes.get(self.without_prefix(request.path) if self.prefix else request.path)

    def constraints(self, request: ServerRequest) -> Sequence[Constraint]:
        """Return the constraints that apply to the request."""
        match = self._match_cached if len(request.path) <= 256 else self._match
        found = match(request.root, request.path)
        if self._is_by_path_alone:
            return found
        return [each for each in found if each.covers_method(request) and each.covers_host(request)]

    def _match(self, root: str, path: str) -> Sequence[Constraint]:
        found = normal_forms(path)
        # A pattern may be written with or without the prefix that the application is mounted at.
        for other in (root + path, self.prefix + path, self.without_prefix(path)):
            if found and other != path:
                more = normal_forms(other)
                found = more and found + more
        return [each for each in self.options.constraints if each.applies(path, found)]


class Sites(Protocol):
    """The part of a loaded configuration that the filter needs."""

    def _site(self) -> Site: ...


def site_of(security: Sites) -> Site:
    if not hasattr(security, "_site"):
        raise TypeError(f"expected what loginmod.load() returns, not a {type(security).__name__}")
    return security._site()  # noqa: SLF001 (hidden from applications, which hold `Security`)
