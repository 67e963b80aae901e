"""What the examples expect their reader to have, and to do with them."""

import re

import flask
import yaml

from loginmod.web.flask import protect, require
from tests.servers.certificates import CA, issue_rsa
from tests.support import ROOT


def documented(page, name):
    """The file of this name that a page of the manual shows."""
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"(?ms)^# {re.escape(name)}\n.*?(?=^```)", text)[0]


def needs(file):
    """The name of a fixture without which the examples in a file do not load, or None."""
    # These two import gssapi, which comes with the Kerberos server.
    uses_gssapi = re.search(r"(module|plugin): (kerberos-password|spnego)", file.read_text())
    return "kerberos" if uses_gssapi else None


def furnish(text, folder, monkeypatch):
    for name in re.findall(r"\$\{(\w+)\}", text):
        value = "https://example.org" if name == "SITE_URL" else "x" * 40
        value = "A" * 43 + "=" if name == "TOTP_KEY" else value
        monkeypatch.setenv(name, f"sqlite:///{folder}/{name}.db" if "DB_URL" in name else value)
    CA.cert_pem.write_to_path(folder / "ca.pem")
    if "sp.key" in text:
        issue_rsa(folder, "sp")
    (folder / "logo.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>')
    # An empty keytab is its version number.
    (folder / "http.keytab").write_bytes(b"\5\2")


def guarded_app(security):
    """A Flask application whose one page, `/guarded`, is for anybody who has signed in."""
    app = flask.Flask(__name__)
    protect(app, security)
    app.get("/guarded")(require()(lambda: "guarded"))
    return app


def check_with_protect(security, text):
    """`protect()` takes this configuration, and sends a visitor to its login form."""
    app = guarded_app(security)
    config = yaml.load(text, yaml.BaseLoader)
    first = config["web"].get("chain", ["form"])[0]
    store = config.get("store", {}).get("url", "sqlite:")
    # Other plugins and stores would call the hosts that the example makes up.
    if first in ("form", {"plugin": "form"}) and "sqlite:" in store:
        browser = app.test_client(use_cookies=False)
        sent = browser.get("/guarded", headers={"Accept": "text/html"})
        assert sent.status_code in (302, 303)
        assert 'type="password"' in browser.get(sent.location).text
