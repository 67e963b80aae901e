"""Every example in the README and in docs/ runs, page by page, in a folder of its own.

A block that starts with `# name.ext` is a file. A YAML fragment is loaded as part of a small
configuration. In a console block the lines after a command are its output, and `...` stands
for anything.
"""

import configparser
import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

import loginmod
from loginmod.config import realms
from loginmod.web.languages import catalogues
from tests import guides
from tests.examples import check_with_protect, furnish, needs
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


class Extras(NamedTuple):
    """What a page needs besides the running of its blocks."""

    #: The fixture that starts the reader's server, and sets the variables that lead to it.
    server: str | None = None
    #: Is given the page's `app.py` and its text, in a process of its own.
    visit: Callable | None = None
    #: Readers take this page's configurations to `protect()`, even if it does not call that.
    is_for_protect: bool = False


EXTRAS = {
    "tutorial.md": Extras("company", guides.visit_the_tutorials_site),
    "active-directory.md": Extras("samba", guides.visit_the_intranet),
    "ldap.md": Extras(is_for_protect=True),
    "files.md": Extras(is_for_protect=True),
}


def extras_of(page):
    return EXTRAS.get(page.name, Extras(needs(page)))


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


def check_yaml(text, file, is_for_protect):
    if file is None:
        is_for_protect = False
        file = Path("fragment.yaml")
        file.write_text(yaml.safe_dump(complete(yaml.load(text, yaml.BaseLoader))))
    if "domains:" in file.read_text():
        with loginmod.load(file) as security:
            if is_for_protect:
                check_with_protect(security, text)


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
def company(monkeypatch):
    with OpenLDAP([person("john"), group("staff", "john")]) as server:
        monkeypatch.setenv("LDAP_URL", server.tls_url)
        monkeypatch.setenv("LDAP_PASSWORD", "reader-secret")
        yield


@pytest.fixture
def samba(domain_controller, monkeypatch):
    with domain_controller.admin() as admin:
        guides.add_the_intranets_people(admin)
    monkeypatch.setenv("LDAP_URL", "ldaps://127.0.0.1")
    monkeypatch.setenv("LDAP_PASSWORD", guides.PASSWORD)


@pytest.mark.parametrize(
    ("page", "server"),
    [(page, extras_of(page).server) for page in PAGES],
    ids=[f"{page.name}-{extras_of(page).server or ''}".strip("-") for page in PAGES],
)
def test_the_examples_run(page, server, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    furnish(page.read_text(), tmp_path, monkeypatch)
    if server:
        request.getfixturevalue(server)
    extras = extras_of(page)
    is_for_protect = extras.is_for_protect or "protect(app" in page.read_text()
    for language, text in BLOCK.findall(page.read_text()):
        named = re.match(r"# ([\w.-]+\.\w+)\n", text)
        file = named and Path(named[1])
        if file:
            file.write_text(text)
        if language == "yaml":
            check_yaml(text, file, is_for_protect)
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
    if extras.visit:
        monkeypatch.setenv("PYTHONPATH", str(ROOT))
        call = f"tests.guides.{extras.visit.__name__}(app.app, sys.argv[1])"
        run(sys.executable, "-c", f"import app, sys, tests.guides; {call}", page.read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]


def test_the_installation_page_has_each_extra_and_what_it_includes():
    setup = configparser.ConfigParser(interpolation=None)
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    includes = {name: set(re.findall(r"%\((.*)\)s", text)) for name, text in extras.items()}
    page = (ROOT / "docs" / "installation.md").read_text()
    table = re.search(r"(?s)\| Extra \|.*?\n\n", page)[0]
    shown = {
        name: set(re.findall(r"`(.*?)`", included))
        for names, included in re.findall(r"(?m)^\| (`.*?) \|.*\|(.*)\|$", table)
        for name in re.findall(r"`(.*?)`", names)
    }
    assert shown.keys() == includes.keys()
    for name in shown.keys() - {"all", "docs", "quick", "test", "bench"}:
        assert shown[name] == includes[name], name
    above_all = list(shown)[: list(shown).index("all")]
    assert set(above_all) == includes["all"] | {"web", "passwords"}
    versions = re.findall(r"Python :: (3\.\d+)", setup["metadata"]["classifiers"])
    assert f"Python {versions[0]} to {versions[-1]}" in page
