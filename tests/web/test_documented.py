"""The lists in docs/pages.md are complete, and hold nothing that the code lacks."""

import inspect
import re
import typing

import attrs
import jinja2
import pytest
from jinja2 import meta, nodes

import loginmod
from loginmod.model import callbacks
from loginmod.web.filter import json_api
from loginmod.web.filter.pages import POLICY
from loginmod.web.languages.language import ENGLISH
from tests.support import ROOT

PAGE = (ROOT / "docs" / "pages.md").read_text()
WEB = ROOT / "loginmod" / "web"
TEMPLATES = {file.name: file.read_text() for file in (WEB / "filter" / "templates").iterdir()}
#: To name a template in the manual is to promise that it stays.
PRIVATE = re.compile(r"(console_\w+|download|other_methods|sign_out)\.html")
PUBLIC = sorted(name for name in TEMPLATES if not PRIVATE.fullmatch(name))
QUESTION_PAGES = "question.html", "code.html", "elsewhere.html"

JINJA = jinja2.Environment(extensions=["jinja2.ext.i18n"], autoescape=True)
JINJA.filters["strong"] = str


def quoted(text):
    return set(re.findall(r"`([^`]+)`", text))


def table(heading, first_column):
    """Map each name in a table's first column to the rest of its row."""
    section = PAGE.partition(f"# {heading}\n")[2]
    text = re.search(rf"(?m)^\| {first_column} \|.*\n.*\n((?:\|.*\n)+)", section)[1]
    rows = [line.strip("|").split("|") for line in text.splitlines()]
    return {name: rest for first, *rest in rows for name in quoted(first)}


def variables_of(name):
    """What a template reads, itself or in the templates that it extends or includes."""
    tree = JINJA.parse(TEMPLATES[name])
    found = meta.find_undeclared_variables(tree)
    for other in tree.find_all((nodes.Extends, nodes.Include)):
        found |= variables_of(other.template.value)
    own = {macro.name for macro in tree.find_all(nodes.Macro)}
    own |= {each for line in tree.find_all(nodes.FromImport) for each in line.names}
    own |= {each.name for each in tree.find_all(nodes.Name) if each.ctx == "store"}
    return found - own - {"gettext", "ngettext"}


def test_every_public_template_is_listed():
    assert sorted(table("Templates", "Template")) == PUBLIC


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"base.html", *QUESTION_PAGES}))
def test_a_templates_variables_are_listed(name):
    rows = table("Templates", "Template")
    assert quoted(rows[name][-1]) == variables_of(name) - quoted(rows["base.html"][-1])


def test_the_variables_of_question_pages_are_listed():
    shared = quoted(table("Templates", "Template")["base.html"][-1])
    used = set().union(*map(variables_of, QUESTION_PAGES))
    # One template sets `is_elsewhere` for another.
    assert table("Question pages", "Variable").keys() - shared == used - shared - {"is_elsewhere"}


def test_the_variables_of_every_template_are_listed(site, tmp_path):
    shared = quoted(table("Templates", "Template")["base.html"][-1])
    assert variables_of("base.html") <= shared
    (tmp_path / "own").mkdir()
    probe = "".join(f"{{% if {name} is defined %}}{name} {{% endif %}}" for name in shared)
    (tmp_path / "own" / "login.html").write_text(probe)
    page = site(templates=str(tmp_path / "own")).post("/login", data={"username": "john"})
    # The login form writes its own heading.
    assert set(page.text.split()) == shared - {"heading"}


def test_every_kind_of_field_is_listed():
    def example(cls):
        required = [field for field in attrs.fields(cls) if field.default is attrs.NOTHING]
        return cls(**{each.name: ["a"] if each.name == "choices" else "a" for each in required})

    classes = [cls for _, cls in inspect.getmembers(callbacks, inspect.isclass)]
    asking = [
        cls
        for cls in classes
        if issubclass(cls, callbacks.Callback) and not issubclass(cls, callbacks.DisplayCallback)
    ]
    kinds = {json_api.describe(example(cls), ENGLISH)["kind"] for cls in asking}
    assert table("Kinds of field", "Field").keys() == kinds


def test_every_kind_of_display_is_listed():
    kinds = typing.get_args(attrs.fields(callbacks.DisplayCallback).kind.type)
    assert table("Kinds of field", "Item").keys() == set(kinds)


def test_the_default_policy_is_quoted():
    assert f"```text {POLICY} ```" in " ".join(PAGE.split())


def test_every_script_is_listed():
    sources = [file.read_text() for file in (ROOT / "loginmod").rglob("*.py")]
    scripted = {name for name, text in TEMPLATES.items() if "<script" in text}
    # A plugin may add a script to a page after rendering it.
    for source in sources:
        if "<script>" in source:
            scripted |= set(re.findall(r'"(\w+\.html)"', source)) - {"message.html"}
    listed = table("Content security policy", "Template")
    assert listed.keys() == scripted
    assert len(listed) == sum(source.count("; script-src ") for source in sources)


def test_only_the_listed_errors_have_their_own_public_message():
    general = loginmod.LoginError.public_message
    assert f'"{general}"' in PAGE
    classes = [cls for _, cls in inspect.getmembers(loginmod, inspect.isclass)]
    errors = [cls for cls in classes if issubclass(cls, loginmod.LoginError)]
    assert {cls for cls in errors if cls().public_message != general} == {
        loginmod.DirectoryUnavailableError,
        loginmod.StoreUnavailableError,
        loginmod.PasswordRefusedError,
    }
