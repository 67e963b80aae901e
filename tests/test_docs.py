"""Every example in the README and in docs/ runs, page by page, in a folder of its own.

A block that starts with `# name.ext` is a file. A YAML fragment is loaded as part of a small
configuration. In a console block the lines after a command are its output, and `...` stands
for anything.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import loginmod
from loginmod.config import realms
from loginmod.web.languages import catalogues
from tests.examples import furnish, needs
from tests.servers.ldap import OpenLDAP, group, person
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```$")
#: pyftpdlib needs two modules that Python has deprecated.
STRICT = "-Werror", "-Wignore:The asyncore module", "-Wignore:The asynchat module"
SQLITE = {"type": "sql", "url": "sqlite:///fragment.db"}
LOAD_THE_HUBS_SETTINGS = """
from jupyterhub.app import JupyterHub

hub = JupyterHub(raise_config_file_errors=True)
hub.load_config_file("jupyterhub_config.py")
authenticator = hub.authenticator_class(parent=hub)
assert all(map(authenticator.has_trait, hub.config.Authenticator))
assert authenticator.check_allowed("john", {"groups": ["staff"]})
"""
VISIT_THE_TUTORIALS_SITE = """
import httpx
from app import app
from tests.web.sites import Visitor

for name, password, status in (("mary", "correct horse", 200), ("john", "secret", 403)):
    visitor = Visitor("http://site.test", transport=httpx.WSGITransport(app))
    question = visitor.sign_in(name, password, at="/")
    assert visitor.submit(question, agree="yes").text == f"Hello, {name}."
    assert visitor.get("/drafts").status_code == status
"""


def complete(fragment):
    """The fragment inside a configuration that has whatever it leaves out."""
    modules = ["password", "trusted"]
    portal = {"modules": modules}
    if isinstance(fragment, list):
        if "plugin" in fragment[0]:
            fragment = {"web": {"chain": fragment, "public_url": "https://example.org"}}
        else:
            portal, fragment = {"modules": fragment}, {}
    elif fragment.keys() <= set(realms.KEYS):
        portal, fragment = portal | fragment, {}
    directories = {"local": SQLITE, "company": SQLITE} | fragment.pop("directories", {})
    domains = fragment.pop("domains", {"portal": portal})
    domains = {name: {"directory": "local"} | domain for name, domain in domains.items()}
    return {"directories": directories, "domains": domains, **fragment}


def check_yaml(text, file):
    if file is None:
        file = Path("fragment.yaml")
        file.write_text(yaml.safe_dump(complete(yaml.load(text, yaml.BaseLoader))))
    if "domains:" in file.read_text():
        loginmod.load(file).close()


def run(*command):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


def check_console(text):
    for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", text):
        output = run("bash", "-c", command)
        parts = (r"\s+".join(map(re.escape, part.split())) for part in shown.split("..."))
        assert not shown or re.fullmatch(r"(?s)" + ".*".join(parts), output.strip()), output


@pytest.fixture
def company():
    with OpenLDAP([person("john"), group("staff", "john")]) as server:
        yield server


@pytest.mark.parametrize(
    ("page", "server"),
    [(page, "company" if page.name == "tutorial.md" else needs(page)) for page in PAGES],
    ids=[page.name for page in PAGES],
)
def test_the_examples_run(page, server, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    furnish(page.read_text(), tmp_path, monkeypatch)
    started = server and request.getfixturevalue(server)
    if server == "company":
        monkeypatch.setenv("LDAP_URL", started.tls_url)
        monkeypatch.setenv("LDAP_PASSWORD", "reader-secret")
    for language, text in BLOCK.findall(page.read_text()):
        named = re.match(r"# ([\w.-]+\.\w+)\n", text)
        file = named and Path(named[1])
        if file:
            file.write_text(text)
        if language == "yaml":
            check_yaml(text, file)
        elif file == Path("jupyterhub_config.py"):
            run(sys.executable, "-c", LOAD_THE_HUBS_SETTINGS)
        elif language == "python":
            run(sys.executable, *STRICT, "-c", f"import {file.stem}" if file else text)
        elif language == "console":
            check_console(text)
        elif language == "po":
            assert catalogues.read(file, file.stem)
        else:
            # The upgrade drill runs the only SQL.
            assert language in ("sql", "sh", "text", "toml", "nginx", "html"), language
    if page.name == "tutorial.md":
        monkeypatch.setenv("PYTHONPATH", str(ROOT))
        run(sys.executable, "-c", VISIT_THE_TUTORIALS_SITE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
