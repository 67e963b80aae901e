"""The products that loginmod has adapters for."""

import os
import sys

import httpx

from tests.servers.process import External, Server, free_port, program, unavailable
from tests.support import ROOT


def installed(path):
    found = ROOT / ".servers" / path
    return found if found.exists() else unavailable(f"{path} is missing: run `make servers`")


class OpenSSH(External):
    @property
    def client(self):
        return program("ssh", "openssh-client")


class OldSQLAlchemy(External):
    """Version 1.4, which Superset needs."""

    @property
    def path(self):
        return f"{installed('superset')}{os.pathsep}{ROOT}"


class _Product(Server):
    environment = {"PYTHONPATH": str(ROOT)}

    def __init__(self, security_file, settings=""):
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}"
        self.security_file, self.settings = security_file, settings

    def ready(self):
        try:
            return httpx.get(self.url + self.health, trust_env=False).status_code == 200
        except httpx.TransportError:
            return False


class JupyterHub(_Product):
    health = "/hub/health"
    #: The token of a service that may look at everything.
    TOKEN = "inspector-token"

    def prepare(self):
        proxy = installed("node_modules/.bin/configurable-http-proxy")
        (self.folder / "jupyterhub_config.py").write_text(f"""
c.JupyterHub.authenticator_class = "loginmod"
c.Authenticator.security_file = {str(self.security_file)!r}
c.JupyterHub.bind_url = {self.url!r}
c.JupyterHub.hub_bind_url = "http://127.0.0.1:{free_port()}"
c.ConfigurableHTTPProxy.api_url = "http://127.0.0.1:{free_port()}"
c.ConfigurableHTTPProxy.command = [{str(proxy)!r}]
c.JupyterHub.spawner_class = "simple"
c.JupyterHub.default_url = "/hub/home"
# This service signs a browser in as a notebook server does.
c.JupyterHub.services = [{{
    "name": "inspector",
    "api_token": {self.TOKEN!r},
    "oauth_redirect_uri": "/callback",
    "oauth_no_confirm": True,
}}]
c.JupyterHub.load_roles = [
    {{"name": "inspector", "scopes": ["admin:users"], "services": ["inspector"]}},
    {{"name": "user", "scopes": ["self", "access:services"]}},
]
{self.settings}
""")

    def command(self):
        return [sys.executable, "-m", "jupyterhub"]


class AppBuilder(_Product):
    """An application on Flask-AppBuilder, with two worker processes."""

    health = "/health"

    def prepare(self):
        (self.folder / "settings.py").write_text(f"""
from flask_appbuilder.const import AUTH_DB, AUTH_LDAP

SECRET_KEY = "a key that is long enough for signing tokens"
SQLALCHEMY_DATABASE_URI = {self.database!r}
AUTH_TYPE = AUTH_LDAP
LOGINMOD = {{"security_file": {str(self.security_file)!r}}}
{self.settings}
""")

    @property
    def database(self):
        return f"sqlite:///{self.folder}/product.db"

    def command(self):
        options = "--preload", "--workers=2", "--threads=4", f"--bind=127.0.0.1:{self.port}"
        return [sys.executable, "-m", "gunicorn", *options, "tests.servers.appbuilder_site:app"]
