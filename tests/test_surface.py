"""What programs may rely on. A line may be added to the record, and never changed or removed."""

import ast
import importlib
import inspect
import re

import attrs
import click
import pytest

from loginmod.analysis.connections import Connection
from loginmod.analysis.json_schema import json_schema
from loginmod.cli import main
from loginmod.config.silences import SEVERITIES
from loginmod.config.web import PLUGINS
from loginmod.model.shared_state import SharedState
from loginmod.web import server
from loginmod.web.http.cookies import Context
from tests.examples import furnish, needs
from tests.support import DATA, ROOT

MODULES = [
    "",
    ".admin",
    ".authoring",
    ".events",
    ".testing",
    ".web",
    ".web.flask",
    ".web.starlette",
]
MODULES += [".web.django", ".web.django.rest_framework"]
MODULES += [f".integrations.{name}" for name in ("asyncssh", "flask_appbuilder", "jupyterhub")]
#: Programs get these from us, and never make one.
RECEIVED = {
    "ApiToken",
    "ApiTokens",
    "Box",
    "Call",
    "DatabaseUrl",
    "Decision",
    "Enrolment",
    "Finding",
    "Flow",
    "LoginRequest",
    "Network",
    "Outcome",
    "Passkey",
    "PasswordPolicy",
    "Passwords",
    "PendingEnrolment",
    "Permissions",
    "Refusal",
    "Report",
    "Request",
    "Security",
    "Session",
    "Token",
    "User",
    "Users",
    "Visit",
}
#: Classes that programs use only through a public attribute, and cannot import.
REACHED = {
    "loginmod.LoginModule.shared_state": SharedState,
    "loginmod.Report.connections[]": Connection,
    "loginmod.web.Visit.context": Context,
}
#: Special methods that the manual tells programs to use.
SPECIAL = {"Revoker": {"__call__"}, "Users": {"__contains__", "__iter__"}}
#: Django defines these, and so they are not ours to promise.
DJANGOS = {"async_capable", "sync_capable", "base_fields", "declared_fields", "media", "user_cache"}


def parameters(function):
    """Names, kinds and defaults."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"<[^>]*>+|NOTHING", "...", text)


#: The adapters' own members. The rest override a host's methods, and change when those do.
ADAPTERS = {
    "Authenticator": {"admin_roles", "allowed_roles", "domain", "security_file"},
    "SecurityManagerMixin": set(),
}


def members(cls):
    own = {*vars(cls), *inspect.get_annotations(cls)}
    if not attrs.has(cls):
        nodes = ast.walk(ast.parse(inspect.getsource(cls)))
        stored = (n for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store)
        own |= {node.attr for node in stored if ast.unparse(node.value) == "self"}
    public = {each for each in own if not each.startswith("_")} - DJANGOS
    public &= ADAPTERS.get(cls.__name__, public)
    for name in sorted(public | (own & SPECIAL.get(cls.__name__, set()))):
        member = getattr(cls, name, None)
        yield name + (
            parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else ""
        )


def ancestors(cls):
    """Its parent and our own classes above that, so that one can be put in between."""
    found = cls.__mro__[1:-1]
    return [*found[:1], *(base for base in found if base.__module__.startswith("loginmod"))]


def python_names():
    for module in (importlib.import_module(f"loginmod{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value):
                continue
            if not inspect.isclass(value):
                constant = f" = {value!r}" if isinstance(value, str) else ""
                yield path + (parameters(value) if inspect.isfunction(value) else constant)
                continue
            made = inspect.isfunction(vars(value).get("__init__")) and name not in RECEIVED
            made = made and module.__name__ != "loginmod.events"
            call = path + (parameters(value.__init__) if made else "")
            yield from [f"{call} is {base.__name__}" for base in ancestors(value)] or [call]
            yield from (f"{path}.{member}" for member in members(value))


def reached_names():
    for path, cls in REACHED.items():
        yield from (f"{path}.{member}" for member in members(cls))


def django_settings():
    from loginmod.web.django.options import Options

    return (f"django LOGINMOD.{field.name}" for field in attrs.fields(Options))


def appbuilder_settings():
    from loginmod.integrations.flask_appbuilder.settings import Settings

    return (f"flask_appbuilder LOGINMOD.{field.name}" for field in attrs.fields(Settings))


def templates():
    """Those that the manual names, and a site may therefore override."""
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    files = (ROOT / "loginmod" / "web" / "filter" / "templates").iterdir()
    return (f"template {file.name}" for file in files if re.search(rf"\b{file.name}", manual))


def yaml_keys(schema, path="yaml "):
    for name, inner in schema.get("properties", {}).items():
        yield path + name + (f" = {inner['default']}" if "default" in inner else "")
        yield from yaml_keys(inner, f"{path}{name}.")
    if "enum" in schema and not path.endswith("silence."):
        yield from (f"{path[:-1]}: {value}" for value in schema["enum"])
    for key in ("additionalProperties", "items", "then", "else"):
        if isinstance(schema.get(key), dict):
            yield from yaml_keys(schema[key], path + "*." * (key == "additionalProperties"))
    for part in (*schema.get("anyOf", ()), *schema.get("allOf", ())):
        chosen = [each["const"] for each in part.get("if", {}).get("properties", {}).values()]
        yield from yaml_keys(part, f"{path[:-1]}[{chosen[0]}]." if chosen else path)


def commands(command, path="loginmod"):
    for each in command.params:
        name = "/".join(each.opts) if isinstance(each, click.Option) else each.name.upper()
        yield f"{path} {name}"
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


PAGES = """
    directories: {local: {type: sql, url: "sqlite:///users.db"}}
    domains: {main: {modules: [password]}}
    web:
      public_url: https://example.org
      chain:
        [account, monitoring, passkey, password-link, {plugin: console, options: {roles: [any]}}]
"""


def routes(load, folder, monkeypatch, has_gssapi):
    yield from (f"route {path}" for path in server.PATHS)
    for name in ("web", *PLUGINS.built_in):
        file = ROOT / "config" / f"{name}.yaml"
        if file.exists() and (has_gssapi or not needs(file)):
            furnish(file.read_text(), folder, monkeypatch)
            yield from (f"route {path}" for path in load(file.read_text())._site().routes)
    yield from (f"route {path}" for path in load(PAGES)._site().routes)


@pytest.mark.usefixtures("django_project")
@pytest.mark.parametrize("server", ["kerberos", None], ids=["whole", "without gssapi"])
def test_the_public_surface_is_the_recorded_one(server, load, tmp_path, monkeypatch, request):
    has_gssapi = bool(server and request.getfixturevalue(server))
    found = {*python_names(), *yaml_keys(json_schema()), *commands(main)}
    found |= {*routes(load, tmp_path, monkeypatch, has_gssapi)}
    found |= {f"finding {id}" for id in SEVERITIES}
    found |= {*reached_names(), *django_settings(), *appbuilder_settings(), *templates()}
    recorded = set((DATA / "surface.txt").read_text().splitlines())
    (tmp_path / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(found | recorded)))
    gone = {old for old in recorded - found if not any(extends(new, old) for new in found)}
    if not has_gssapi:
        gone = {line for line in gone if not re.search("kerberos-password|spnego", line)}
    assert gone == set(), "programs rely on these"
    assert found - recorded == set(), f"if these are for good, copy {tmp_path}/surface.txt"


def extends(new, old):
    """Whether a signature only has further parameters at its end, each with a default."""
    start, bracket, rest = old.rpartition(")")
    more = r"(, \*)?(, \w+=[^,]+)+"
    return bool(bracket and re.fullmatch(re.escape(start) + more + re.escape(f"){rest}"), new))
