"""A JSON Schema for the configuration file, built from the classes that the loader uses."""

import contextlib
import enum
import typing
from collections import abc
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs

from loginmod.accounts.policy import PasswordPolicy, PolicyOptions
from loginmod.config import realms, stacks, store
from loginmod.config.loader import DIRECTORIES
from loginmod.config.plugins import PluginKind
from loginmod.config.silences import SEVERITIES
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.module import DelegatingModule
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl
from loginmod.engine.flags import Flag
from loginmod.formats.convert import SEQUENCES, schema, without_none
from loginmod.formats.extras import can_import_web
from loginmod.manager.permissions import Permissions
from loginmod.manager.realm import SubstitutionRule
from loginmod.manager.users import Users
from loginmod.model.condition import Condition
from loginmod.model.edition import EDITIONS
from loginmod.sessions.session import Timeouts

Json = dict[str, Any]

_FILLED_IN = (Store, Revoker, PasswordPolicy, Directories, contextlib.ExitStack)
# The loader reads every scalar as text, so values such as `0123` and `no` are valid text too.
_TEXT: Json = {"type": ["string", "number", "boolean"]}
_ENTRY: Json = {"$ref": "#/definitions/entry"}
_STACK: Json = {"type": ["array", "null"], "items": _ENTRY}
_SPELLINGS = {bool: "true|false|yes|no|on|off|1|0", int: "[-+]?[0-9_]+", float: "[-+0-9.e_]+"}


def json_schema() -> Json:
    common = {"enabled": _of(bool), "silence": _list_of(_choice(list(SEVERITIES)))}
    entry = _stack_entry(common)
    domain = {
        "directory": _TEXT,
        # Written out, for tools that follow no references.
        "modules": _STACK | {"items": entry},
        "roles_extractor": _entries(stacks.EXTRACTORS, "type")["items"],
        "sessions": _of(Timeouts),
        "checks": _entries(realms.CHECKS, "check"),
        "listeners": _entries(realms.LISTENERS, "listener", order=_of(int)),
        "substitution": _of(tuple[SubstitutionRule, ...]),
    }
    stores = (store.MemoryOptions, store.SqlOptions, store.RedisOptions)
    top = {
        "edition": {"anyOf": [{"enum": [*map(int, EDITIONS)]}, _spelt("|".join(EDITIONS))]},
        "stacks": {"type": ["object", "null"], "additionalProperties": _STACK},
        "directories": {"type": ["object", "null"], "additionalProperties": _directory(common)},
        "store": _object(
            {k: v for cls in stores for k, v in _of(cls)["properties"].items()} | common
        ),
        "permissions": _of(Permissions),
        "password_policy": _of(PolicyOptions),
        "domains": {
            "type": "object",
            "additionalProperties": _object(domain | common, ["modules"]),
        },
        "web": _web(common),
        "silence": common["silence"],
    }
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "loginmod configuration"}
    more = {"patternProperties": {"^[xX]-": {}}, "definitions": {"entry": entry}}
    return head | _object(top, ["domains"]) | more


def _stack_entry(common: Json) -> Json:
    shared = {"flag": _of(Flag), "when": _of(Condition)} | common
    name_or_list = {"if": {"type": "array"}, "then": _STACK, "else": _TEXT}
    without_flag = {"not": {"type": "object", "required": ["flag"]}}
    members = {"type": "array", "minItems": 1, "items": {"allOf": [_ENTRY, without_flag]}}
    entry = _entries(stacks.MODULES, "module", **shared)["items"]
    for key, value in {"stack": name_or_list, "one_of": members}.items():
        has_key = {"type": "object", "required": [key]}
        entry = {"if": has_key, "then": _object({key: value} | shared), "else": entry}
    return dict(entry)


def _web(common: Json) -> Json:
    if not can_import_web():
        return {}
    from loginmod.config.web import PLUGINS
    from loginmod.web.filter.site import SiteOptions

    own = {"domain": _TEXT, "chain": _entries(PLUGINS, "plugin", silence=common["silence"])}
    return _object(_of(SiteOptions)["properties"] | own | common)


def _directory(common: Json) -> Json:
    cases = []
    for name, options in _options(DIRECTORIES):
        cases.append(
            _when(
                "type",
                name,
                options | {"properties": options["properties"] | common | {"type": {}}},
            )
        )
    return {"properties": {"type": _names(DIRECTORIES)}, "required": ["type"], "allOf": cases}


def _entries(kind: PluginKind[Any], key: str, **more: Json) -> Json:
    cases = []
    for name, options in _options(kind):
        needed = {"required": ["options"]} if options.get("required") else {}
        cases.append(_when(key, name, {"properties": {"options": options}} | needed))
    fields = {key: _names(kind), "options": {"type": ["object", "null"]}, "enabled": _of(bool)}
    entry = _object(fields | more, [key]) | ({"allOf": cases} if cases else {})
    item = {"if": {"type": "string"}, "then": _names(kind), "else": entry}
    return {"type": ["array", "null"], "items": item}


def _options(kind: PluginKind[Any]) -> Iterator[tuple[str, Json]]:
    for name, cls in kind.installed().items():
        options = getattr(cls, "Options", object)
        # A delegating module also takes the options of whichever module it names.
        if attrs.has(options) and not issubclass(cls, DelegatingModule):
            yield name, _of(options)


def _names(kind: PluginKind[Any]) -> Json:
    names = _choice(list(dict.fromkeys([*kind.built_in, *kind.installed()])))
    return {"anyOf": [*names["anyOf"], {"type": "string", "pattern": r"^[\w.]+:[\w.]+$"}]}


def _when(key: str, name: str, then: Json) -> Json:
    return {"if": {"properties": {key: {"const": name}}, "required": [key]}, "then": then}


def _of(kind: Any) -> Json:
    if (inner := without_none(kind)) is not kind:
        return {"anyOf": [_of(inner), {"type": "null"}]}
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind in _SPELLINGS:
        own = {bool: "boolean", int: "integer", float: "number"}[kind]
        return {"anyOf": [{"type": own}, _spelt(_SPELLINGS[kind])]}
    if origin is Literal:
        return _choice(list(arguments))
    if isinstance(kind, enum.EnumType):
        members: Mapping[str, enum.Enum] = kind.__members__
        return _choice([m.value if isinstance(m.value, str) else k for k, m in members.items()])
    if origin in SEQUENCES:
        return _list_of(_of(arguments[0]) if arguments else {})
    if origin in (dict, abc.Mapping):
        return {
            "type": ["object", "null"],
            "additionalProperties": _of(arguments[1]) if arguments else {},
        }
    if kind in (Any, object):
        return {}
    is_text = kind is DatabaseUrl or hasattr(kind, "parse") or hasattr(kind, "reveal")
    return _TEXT if is_text or not attrs.has(kind) else _of_class(kind)


def _of_class(cls: Any) -> Json:
    fields = {
        name: field
        for name, field in schema(cls).items()
        if without_none(field.type) not in _FILLED_IN
    }
    properties = {name: dict(_of(field.type)) for name, field in fields.items()}
    for name, field in fields.items():
        if isinstance(field.default, str | int | float) and field.default != "":
            properties[name]["default"] = field.default
    needed = [
        name
        for name, field in fields.items()
        if field.default is attrs.NOTHING and field.type not in (Directory, Users)
    ]
    return _object(properties, needed)


def _object(properties: Json, required: list[str] | None = None) -> Json:
    found = {"type": ["object", "null"], "properties": properties, "additionalProperties": False}
    return found | ({"type": "object", "required": required} if required else {})


def _list_of(item: Json) -> Json:
    single = {"allOf": [_TEXT, item]}
    return {"if": {"type": ["array", "null"]}, "then": {"items": item}, "else": single}


def _choice(values: list[Any]) -> Json:
    return {"anyOf": [{"enum": values}, _spelt("|".join(map(str, values)))]}


def _spelt(pattern: str) -> Json:
    """Return a schema for text that matches `pattern` in any letter case, or has a variable."""
    any_case = "".join(f"[{c.lower()}{c.upper()}]" if c.isalpha() else c for c in pattern)
    regex = pattern if "[" in pattern else any_case
    return {"type": "string", "pattern": rf"^({regex})$|\$\{{"}
