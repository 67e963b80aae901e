"""One domain's stack of modules."""

import difflib

import attrs

from loginmod.config.plugins import PluginKind, construct, is_enabled, read_entry, read_options
from loginmod.core.domain import Domain, Entry
from loginmod.core.flags import Flag
from loginmod.core.membership import RolesExtractor
from loginmod.core.module import LoginModule
from loginmod.formats.convert import Converter
from loginmod.formats.node import Node
from loginmod.modules import BUILT_IN
from loginmod.modules.sso_delegate import SsoDelegate

MAX_MODULES = 100
_DELEGATE_KEYS = ("enabled", "delegate")

MODULES = PluginKind("module", LoginModule, "loginmod.modules", BUILT_IN)  # type: ignore[type-abstract]
EXTRACTORS = PluginKind(
    "roles extractor",
    RolesExtractor,
    "loginmod.roles_extractors",
    {"default": "loginmod.core.membership:RolesExtractor"},
)


def read_domain(name: str, node: Node, converter: Converter) -> Domain:
    fields = node.fields()
    modules = fields.get("modules") or node.empty("modules")
    if len(items := modules.items()) > MAX_MODULES:
        raise modules.error(f"over the limit of {MAX_MODULES} modules")
    entries = tuple(entry for item in items if (entry := _read_module(item, converter)))
    if not entries:
        raise modules.error("a domain needs at least one enabled module")
    extractor = _read_extractor(fields.get("roles_extractor"), converter)
    return converter.placed(Domain(name, entries, extractor), node)


def _read_module(node: Node, converter: Converter) -> Entry | None:
    # Before `enabled` is read: the stack would be weaker without the module.
    if not node.is_text and (left := node.fields().get("untranslated")):
        raise left.error("`loginmod import` could not translate this module; replace the entry")
    if (found := read_entry(MODULES, "module", node, converter, "flag", "silence")) is None:
        return None
    entry = make_entry(*found, converter)
    flag = None if node.is_text else node.fields().get("flag")
    entry = attrs.evolve(entry, flag=converter.convert(Flag, flag)) if flag else entry
    return converter.placed(entry, node)


def make_entry(name: str, module: type[LoginModule], options: Node, converter: Converter) -> Entry:
    if module is not SsoDelegate:
        return Entry(name, module, read_options(module, options, converter))
    # Its other options are the delegate's, so it has no schema of its own.
    fields = options.fields()
    for key, item in fields.items():
        if key not in _DELEGATE_KEYS and difflib.get_close_matches(key, _DELEGATE_KEYS, cutoff=0.8):
            raise item.unknown("option", _DELEGATE_KEYS, key)
    if not is_enabled(options, converter, default="delegate" in fields):
        return Entry(name, module, SsoDelegate.Options())
    target = fields.get("delegate") or attrs.evolve(
        options, raw=options.raw._replace(value="trusted")
    )
    delegate = make_entry(*MODULES.find(target), options.without(*_DELEGATE_KEYS), converter)
    return Entry(name, module, SsoDelegate.Options(delegate))


def _read_extractor(node: Node | None, converter: Converter) -> RolesExtractor:
    if node is None or (found := read_entry(EXTRACTORS, "type", node, converter)) is None:
        return RolesExtractor()
    _, cls, options = found
    return construct(cls, node, read_options(cls, options, converter))
