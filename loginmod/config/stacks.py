"""One domain's stack of modules."""

import difflib
from typing import Any

import attrs

from loginmod.config.plugins import PluginKind, construct, is_enabled, read_entry, read_options
from loginmod.contracts.module import DelegatingModule, LoginModule
from loginmod.engine.domain import Domain, Entry
from loginmod.engine.flags import Flag
from loginmod.formats.convert import Converter, schema
from loginmod.formats.node import Node
from loginmod.model.condition import Condition
from loginmod.model.membership import RolesExtractor
from loginmod.modules import BUILT_IN, EXTRAS

MAX_MODULES = 100
_DELEGATE_KEYS = ("enabled", "delegate")

MODULES = PluginKind("module", LoginModule, "loginmod.modules", BUILT_IN, EXTRAS)  # type: ignore[type-abstract]
EXTRACTORS = PluginKind(
    "roles extractor",
    RolesExtractor,
    "loginmod.roles_extractors",
    {"default": "loginmod.model.membership:RolesExtractor"},
)


def read_domain(name: str, node: Node, converter: Converter) -> Domain:
    fields = node.fields()
    modules = fields.get("modules") or node.empty("modules")
    if len(items := modules.items()) > MAX_MODULES:
        raise modules.error(f"over the limit of {MAX_MODULES} modules")
    read = (read_module(item, converter) for item in items)
    entries = tuple(entry for entry in read if entry)
    if not entries:
        raise modules.error("a domain needs at least one enabled module")
    extractor = _read_extractor(fields.get("roles_extractor"), converter)
    return converter.placed(Domain(name, entries, extractor), node)


def read_module(node: Node, converter: Converter) -> Entry | None:
    # Refuse an untranslated entry even if it is disabled, as the stack would be weaker without it.
    untranslated = None if node.is_text else node.fields().get("untranslated")
    if untranslated:
        raise untranslated.error(
            "`loginmod import` could not translate this module; replace the entry"
        )
    if (found := read_entry(MODULES, "module", node, converter, "flag", "when", "silence")) is None:
        return None
    entry = make_entry(*found, converter)
    flag = None if node.is_text else node.fields().get("flag")
    entry = attrs.evolve(entry, flag=converter.convert(Flag, flag)) if flag else entry
    if when := None if node.is_text else node.fields().get("when"):
        entry = attrs.evolve(entry, condition=converter.build(Condition, when))
    return converter.placed(entry, node)


def make_entry(name: str, module: type[LoginModule], options: Node, converter: Converter) -> Entry:
    delegate, own_options = None, options
    if issubclass(module, DelegatingModule):
        own_class: Any = getattr(module, "Options", object)
        own_keys = [key.lower() for key in schema(own_class)] if attrs.has(own_class) else []
        own_options = options.without(*(key for key in options.fields() if key not in own_keys))
        delegate = _read_delegate(module, options.without(*own_keys), converter)
    values = read_options(module, own_options, converter)
    try:
        return Entry(name, module, values, delegate=delegate)
    except Exception as error:
        message = f"the declarations of {module.__name__} raised {type(error).__name__}: {error}"
        raise options.error(message) from error


def _read_delegate(
    module: type[DelegatingModule], options: Node, converter: Converter
) -> Entry | None:
    """Read `enabled`, `delegate`, and the delegate's own options beside them."""
    fields = options.fields()
    for key, item in fields.items():
        if key not in _DELEGATE_KEYS and difflib.get_close_matches(key, _DELEGATE_KEYS, cutoff=0.8):
            raise item.unknown("option", _DELEGATE_KEYS, key)
    # If there is no default delegate, omitting `delegate` must be an error rather than silently
    # disable the module.
    on_by_default = "delegate" in fields or module.default_delegate is None
    if not is_enabled(options, converter, default=on_by_default):
        return None
    if "delegate" in fields:
        target = fields["delegate"]
    elif module.default_delegate:
        target = attrs.evolve(options, raw=options.raw._replace(value=module.default_delegate))
    else:
        raise options.missing("delegate", "option")
    return make_entry(*MODULES.find(target), options.without(*_DELEGATE_KEYS), converter)


def _read_extractor(node: Node | None, converter: Converter) -> RolesExtractor:
    if node is None or (found := read_entry(EXTRACTORS, "type", node, converter)) is None:
        return RolesExtractor()
    _, cls, options = found
    return construct(cls, node, read_options(cls, options, converter))
