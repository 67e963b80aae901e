import contextlib
import runpy

import pytest

import loginmod.web
from tests.examples import documented
from tests.passwords import LOCAL
from tests.servers.browser import Chromium
from tests.servers.issuer import TokenIssuer
from tests.servers.sso import OidcProvider
from tests.servers.web import Host
from tests.support import people
from tests.web import sites


@pytest.fixture(scope="session")
def hosts():
    with Host("wsgi").running() as wsgi, Host("asgi").running() as asgi:
        yield {"wsgi": wsgi, "asgi": asgi}


@pytest.fixture(params=["wsgi", "asgi"])
def host(request, hosts):
    return hosts[request.param]


@pytest.fixture
def visitor():
    with contextlib.ExitStack() as stack:
        yield lambda url, **more: stack.enter_context(sites.Visitor(url, **more))


@pytest.fixture
def site(host, stack, visitor):
    """Serve the application behind these plugins, and give a visitor with `.security`."""

    def site(*chain, modules=("password",), directories=None, domain=None, store=None, **web):
        web = {"chain": list(chain or ["form"]), "constraints": sites.PRIVATE} | web
        directories = directories or people(mary=["/platform/administrators"])
        security = stack(
            *modules, directories=directories, domain=domain, store=store or {}, web=web
        )
        middleware = getattr(loginmod.web, f"{host.kind.upper()}Middleware")
        host.app = middleware(getattr(sites, host.kind), security)
        first = visitor(host.url)
        first.security, first.another = security, lambda **more: visitor(host.url, **more)
        first.manager = loginmod.AuthenticationManager(security, "main")
        return first

    return site


@pytest.fixture
def example(load, monkeypatch, tmp_path):
    """Run a file from the page on frameworks. John is an editor, and Mary is not."""
    security = load(documented("frameworks.md", "security.yaml"))
    for user, group in (("john", "editors"), ("mary", "readers")):
        security.users("local").add(user, "secret", [loginmod.Membership.parse(group)])
    monkeypatch.setattr(loginmod, "load", lambda path: security)

    def example(name, page="frameworks.md"):
        (tmp_path / name).write_text(documented(page, name))
        return runpy.run_path(str(tmp_path / name))

    return example


@pytest.fixture
def chromium():
    # Not one for the session: Playwright holds this thread's event loop while it runs.
    with Chromium().running() as browser:
        yield browser


@pytest.fixture
def sso(site, host):
    """Like `site`, behind one provider's plugin and then any others."""

    def sso(plugin, *others, site_options=None, **options):
        modules = [{"module": "sso-delegate", "options": {"delegate": "trusted"}}, "password"]
        more = {"modules": modules, "public_url": host.url} | (site_options or {})
        return site({"plugin": plugin, "options": options}, *others, **more)

    return sso


@pytest.fixture(scope="session")
def oidc_provider(hosts):
    with OidcProvider(*(host.url for host in hosts.values())) as server:
        yield server


@pytest.fixture(scope="session")
def stand_in():
    """A host for a provider that a test plays itself."""
    with Host("wsgi").running() as host:
        yield host


@pytest.fixture
def logged(caplog):
    """Call it for all that loginmod has logged."""
    caplog.set_level("DEBUG", "loginmod")
    return lambda: "\n".join(
        r.getMessage() for r in caplog.records if r.name.startswith("loginmod")
    )


@pytest.fixture
def issuer(stand_in):
    stand_in.app = (issuer := TokenIssuer(stand_in.url)).serve
    return issuer


@pytest.fixture
def account(site):
    """Like `site`, with the account page and the users john and mary."""

    def account(*modules, first="password", **more):
        modules = [first, "remember-me", "api-token", *(modules or [sites.OPTIONAL_APP])]
        visitor = site(*sites.ACCOUNT_CHAIN, modules=modules, directories=LOCAL, **more)
        for name in ("john", "mary"):
            visitor.security.users().add(name, "secret", ["staff"])
        visitor.events = []
        visitor.manager.add_listener(visitor.events.append)
        return visitor

    return account
