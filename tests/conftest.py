import contextlib
import re
import secrets
import textwrap
import time

import django
import pytest
import trustme
import yaml
from django.conf import settings
from django.core.management import call_command
from django.db import connections

import loginmod
from loginmod.directories import hashes
from tests import elsewhere
from tests.leaks import Watch
from tests.servers.ldap import ActiveDirectory
from tests.servers.passwords import FreeRadius, PamService, PasswordKdc
from tests.servers.redis import Cluster, Redis, SentinelGroup
from tests.servers.sql import MariaDB, PostgreSQL
from tests.servers.sso import Cas


@pytest.fixture
def real_costs():
    """Turns `_cheap` off, for a test of what a hash costs, or of a race that its time widens."""


@pytest.fixture(scope="session")
def _one_authority(tmp_path_factory):
    file = tmp_path_factory.mktemp("system") / "ca.pem"
    trustme.CA().cert_pem.write_to_path(file)
    return file


@pytest.fixture(autouse=True)
def _cheap(request, monkeypatch, _one_authority):
    """Spare each test two costs that add up to minutes. The code that runs is the same."""
    if "real_costs" in request.fixturenames:
        return
    for name, value in {"_MEMORY_KIB": 256, "_PASSES": 1, "_LANES": 1}.items():
        monkeypatch.setattr(hashes, name, value)
    monkeypatch.setattr(hashes, "DECOY", re.sub(r"m=[^$]*", "m=256,t=1,p=1", hashes.DECOY))
    # Each TLS context parses all the system's certificate authorities, and no test relies on them.
    monkeypatch.setenv("SSL_CERT_FILE", str(_one_authority))


@pytest.fixture
def load(tmp_path):
    """Load YAML text, or a mapping, from a file in the test's folder."""
    with contextlib.ExitStack() as stack:

        def load(config):
            text = textwrap.dedent(config) if isinstance(config, str) else yaml.safe_dump(config)
            (tmp_path / "security.yaml").write_text(text)
            return stack.enter_context(loginmod.load(tmp_path / "security.yaml"))

        yield load


@pytest.fixture
def stack(load):
    """Load the domain `main` of these modules, over the directory `people` by default."""

    def stack(*modules, directories=None, domain=None, **top):
        directories = directories or {"people": {"type": "tests.support:People"}}
        main = {"directory": next(iter(directories)), "modules": list(modules), **(domain or {})}
        return load({"directories": directories, "domains": {"main": main}, **top})

    return stack


@pytest.fixture(scope="session")
def postgresql():
    with PostgreSQL() as server:
        yield server


@pytest.fixture(scope="session")
def mariadb():
    with MariaDB() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql", "mariadb"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    return request.getfixturevalue(request.param).new_database()


@pytest.fixture(scope="session")
def redis():
    with Redis() as server:
        yield server


@pytest.fixture(scope="session")
def sentinel():
    with SentinelGroup() as group:
        yield group


@pytest.fixture(scope="session")
def cluster():
    with Cluster() as group:
        yield group


@pytest.fixture(
    params=["memory", "sqlite", "postgresql", "mariadb", "redis", "sentinel", "cluster"]
)
def store_options(request, tmp_path):
    """A `store` section for an empty store of each kind."""
    if request.param in ("memory", "sqlite"):
        return {"url": f"sqlite:///{tmp_path}/state.db"} if request.param == "sqlite" else {}
    server = request.getfixturevalue(request.param)
    if request.param in ("postgresql", "mariadb"):
        return {"url": server.new_database()}
    return {"url": server.url, "prefix": secrets.token_hex(4)}


@pytest.fixture(scope="session")
def password_kdc():
    with PasswordKdc() as server:
        yield server


@pytest.fixture
def kerberos(password_kdc, monkeypatch):
    monkeypatch.setenv("KRB5_CONFIG", str(password_kdc.config))
    return password_kdc


@pytest.fixture(scope="session")
def domain_controller():
    """Samba takes fixed ports, so the tests share one, and each adds users of its own."""
    with ActiveDirectory() as server:
        yield server


@pytest.fixture(scope="session")
def radius():
    with FreeRadius() as server:
        yield server


@pytest.fixture(scope="session")
def cas_server():
    with Cas() as server:
        yield server


@pytest.fixture
def pam(tmp_path):
    return PamService(tmp_path / "pam.d")


@pytest.fixture
def manage(stack):
    """Like `stack`, and gives the domain's manager, with the configuration as `.security`."""

    def manage(*modules, directories=None, store=None, permissions=None, web=None, **domain):
        top = {"store": store or {}, "permissions": permissions or {}} | (
            {"web": web} if web else {}
        )
        security = stack(*modules or ["password"], directories=directories, domain=domain, **top)
        manager = loginmod.AuthenticationManager(security, "main")
        manager.security = security
        return manager

    return manage


@pytest.fixture
def clock(monkeypatch):
    """Call it with a number of seconds to move `time.time()` on."""
    real, ahead = time.time, [0]
    monkeypatch.setattr(time, "time", lambda: real() + ahead[0])
    return lambda seconds: ahead.__setitem__(0, ahead[0] + seconds)


@pytest.fixture(scope="session")
def django_project(tmp_path_factory):
    file = tmp_path_factory.mktemp("django") / "site.db"
    apps = "auth", "contenttypes", "sessions", "messages", "admin"
    engine = "django.template.backends.django.DjangoTemplates"
    processors = [
        "django.contrib.auth.context_processors.auth",
        "django.template.context_processors.request",
    ]
    settings.configure(
        SECRET_KEY="test",
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": file}},
        INSTALLED_APPS=[f"django.contrib.{name}" for name in apps],
        TEMPLATES=[
            {"BACKEND": engine, "APP_DIRS": True, "OPTIONS": {"context_processors": processors}}
        ],
        ALLOWED_HOSTS=["*"],
        STATIC_URL="/static/",
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        LOGGING_CONFIG=None,
    )
    django.setup()
    call_command("migrate", verbosity=0)
    yield
    connections.close_all()


@pytest.fixture
def watch(caplog, tmp_path):
    return Watch(caplog, tmp_path)


@pytest.fixture
def phone():
    """The service behind the factors of `tests.elsewhere`."""
    elsewhere.phone.__init__()
    return elsewhere.phone
