"""One domain's stack of modules."""

import difflib
from typing import Any, TypeVar

import attrs

from loginmod.config.groups import (
    IS_ENROLLED,
    check_one_of,
    check_size,
    group_kind,
    members_of,
    takes_options_and_user,
)
from loginmod.config.plugins import PluginKind, construct, is_enabled, read_entry, read_options
from loginmod.contracts.module import DelegatingModule, LoginModule
from loginmod.contracts.second_factor import SecondFactor, trust_seconds
from loginmod.engine.domain import Domain
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag
from loginmod.engine.tree import Group, Member
from loginmod.formats.convert import Converter, schema
from loginmod.formats.node import Node
from loginmod.model.condition import Condition
from loginmod.model.edition import EDITIONS, FIRST, Edition
from loginmod.model.membership import RolesExtractor
from loginmod.modules import BUILT_IN, EXTRAS

_Member = TypeVar("_Member", Entry, Group)
_ENTRY_KEYS = ("flag", "when", "silence")
_DELEGATE_KEYS = ("enabled", "delegate")
_TRUST = "trust_browser"

MODULES = PluginKind("module", LoginModule, "loginmod.modules", BUILT_IN, EXTRAS)  # type: ignore[type-abstract]
EXTRACTORS = PluginKind(
    "roles extractor",
    RolesExtractor,
    "loginmod.roles_extractors",
    {"default": "loginmod.model.membership:RolesExtractor"},
)


def read_domain(name: str, node: Node, converter: Converter, root: Node) -> Domain:
    fields = node.fields()
    modules = fields.get("modules") or node.empty("modules")
    check_size(modules, root)
    if not (stack := _read_list(modules, converter, root)):
        raise modules.error("a domain needs at least one enabled module")
    extractor = _read_extractor(fields.get("roles_extractor"), converter)
    checks = fields["checks"].items() if "checks" in fields else []
    lists_checks = any(item.is_text or is_enabled(item, converter) for item in checks)
    domain = Domain(name, stack, extractor, read_edition(root), lists_checks)
    return converter.placed(domain, node)


def read_edition(root: Node) -> Edition:
    if (node := root.fields().get("edition")) is None:
        return FIRST
    if (edition := EDITIONS.get(node.text().strip())) is None:
        raise node.error(f"this release of loginmod knows the editions {' and '.join(EDITIONS)}")
    return edition


def _read_list(node: Node, converter: Converter, root: Node) -> tuple[Member, ...]:
    return tuple(filter(None, (read_member(item, converter, root) for item in node.items())))


def read_member(node: Node, converter: Converter, root: Node) -> Member | None:
    """Read one entry of a list, which may be a module or a group. Return None if it is disabled."""
    if (kind := group_kind(node)) is None:
        return read_module(node, converter)
    node.fields([kind, "flag", "when", "enabled", "silence"])
    if not is_enabled(node, converter):
        return None
    name, items = members_of(node, root)
    if not (members := _read_list(items, converter, root)):
        raise items.error("a group needs at least one enabled entry; disable the group instead")
    group = _with_flag_and_condition(Group(kind, members, stack_name=name), node, converter)
    if kind == "one_of":
        check_one_of(group, items)
    return converter.placed(group, node)


def _with_flag_and_condition(member: _Member, node: Node, converter: Converter) -> _Member:
    fields = {} if node.is_text else node.fields()
    if flag := fields.get("flag"):
        member = attrs.evolve(member, flag=converter.convert(Flag, flag))
    if when := fields.get("when"):
        member = attrs.evolve(member, condition=converter.build(Condition, when))
    return member


def read_module(node: Node, converter: Converter) -> Entry | None:
    # Refuse an untranslated entry even if it is disabled, as the stack would be weaker without it.
    untranslated = None if node.is_text else node.fields().get("untranslated")
    if untranslated:
        raise untranslated.error(
            "`loginmod import` could not translate this module; replace the entry"
        )
    if not node.is_text and "module" not in node.fields():
        # Suggest the groups too, for a key such as `oneof`.
        node.fields(["module", "stack", "one_of", "options", *_ENTRY_KEYS, "enabled"])
    if (found := read_entry(MODULES, "module", node, converter, *_ENTRY_KEYS)) is None:
        return None
    entry = _with_flag_and_condition(make_entry(*found, converter), node, converter)
    return converter.placed(entry, node)


def make_entry(name: str, module: type[LoginModule], options: Node, converter: Converter) -> Entry:
    delegate, own_options = None, options
    if issubclass(module, DelegatingModule):
        own_class: Any = getattr(module, "Options", object)
        own_keys = [key.lower() for key in schema(own_class)] if attrs.has(own_class) else []
        own_options = options.without(*(key for key in options.fields() if key not in own_keys))
        delegate = _read_delegate(module, options.without(*own_keys), converter)
    if issubclass(module, SecondFactor) and not takes_options_and_user(module):
        raise options.error(f"{name} must define {IS_ENROLLED}")
    trust = _read_trust(module, own_options)
    if trust is not None and not _has_option(module, _TRUST):
        own_options = own_options.without(_TRUST)
    values = read_options(module, own_options, converter)
    try:
        entry = Entry(name, module, values, delegate=delegate)
        return attrs.evolve(entry, trusts_browser_for=trust) if trust else entry
    except Exception as error:
        message = f"the declarations of {module.__name__} raised {type(error).__name__}: {error}"
        raise options.error(message) from error


def _read_trust(module: type[LoginModule], options: Node) -> float | None:
    """Every `SecondFactor` takes this option, even if its `Options` class does not list it."""
    if not issubclass(module, SecondFactor) or (node := options.fields().get(_TRUST)) is None:
        return None
    try:
        return trust_seconds({_TRUST: node.text()})
    except ValueError as error:
        raise node.error(str(error)) from None


def _has_option(module: type[LoginModule], name: str) -> bool:
    own_class: Any = getattr(module, "Options", object)
    return attrs.has(own_class) and name in attrs.fields_dict(own_class)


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
