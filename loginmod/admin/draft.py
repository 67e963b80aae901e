"""Trying a change to a stack, without loading anything that the change names."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import attrs

from loginmod.admin import rewrite
from loginmod.admin.diffs import diff_of
from loginmod.admin.draft_warnings import warnings
from loginmod.admin.flow import (
    Flow,
    entry_box,
    flow_of,
    name_of,
    running_members,
    with_ways,
    written,
)
from loginmod.admin.hiding import Secrets
from loginmod.analysis.changes import no_easier_ways, ways_only_in
from loginmod.analysis.report import site_if_any, web_findings
from loginmod.analysis.stacks import StackCheck
from loginmod.config.blueprint import blueprint_of
from loginmod.config.groups import MAX_MODULES, group_kind, members_of
from loginmod.config.security import Security
from loginmod.config.silences import Silences
from loginmod.config.stacks import read_module
from loginmod.database.url import DatabaseUrl, read_url
from loginmod.engine.domain import Domain, domain_of
from loginmod.engine.entry import Entry
from loginmod.engine.flags import Flag
from loginmod.engine.tree import Group, Member
from loginmod.formats.convert import Converter
from loginmod.formats.mapping import from_mapping
from loginmod.formats.node import Node, Raw
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.manager.realm import realm_of
from loginmod.model.condition import Condition
from loginmod.model.errors import ConfigError
from loginmod.model.values import Secret
from loginmod.modules import BUILT_IN

MAX_OPTIONS = 2000
_NOT_ABOUT_THE_STACK = ("memory-store", "open-provider")
_PARTS = ("user", "outside")
_WITH_DEFAULT = re.compile(r"\$\{[\w.]+:-([^}]*)\}")


@attrs.frozen
class DraftEntry:
    """One entry of a draft. A value of the wrong kind raises `ValueError`."""

    module: str
    """The module's name. For a group, which a draft keeps whole, it is its name in the trace."""
    flag: str = "required"
    """The control flag."""
    enabled: bool = True
    """False to switch the entry off."""
    options: str = ""
    """A new entry's options, as YAML."""
    position: int | None = None
    """The entry's place in the running stack, from 0, or None for a new entry."""
    when: Mapping[str, Sequence[str]] | None = attrs.field(default=None, hash=False)
    """The condition's `user` and `outside`, or {} for no condition. None keeps the file's."""

    def __attrs_post_init__(self) -> None:
        texts = all(isinstance(each, str) for each in (self.module, self.flag, self.options))
        if not (
            texts and isinstance(self.enabled, bool) and type(self.position) in (int, type(None))
        ):
            raise ValueError("an entry of the draft is malformed")
        if self.when is not None and not _is_condition(self.when):
            raise ValueError("a condition has a list of texts for `user`, `outside` or both")
        if self.flag not in list(Flag):
            raise ValueError("a flag is required, requisite, sufficient or optional")
        if self.position is None and self.module not in BUILT_IN:
            raise ValueError("only a built-in module can be added")
        if len(self.options) > MAX_OPTIONS:
            raise ValueError(f"the options are over the limit of {MAX_OPTIONS:,} characters")


def _is_condition(when: object) -> bool:
    if not (isinstance(when, Mapping) and when.keys() <= set(_PARTS)):
        return False
    lists = [each for each in when.values() if each and isinstance(each, list | tuple)]
    return len(lists) == len(when) and all(isinstance(v, str) for each in lists for v in each)


@attrs.frozen
class Outcome:
    """What a draft would change."""

    flow: Flow
    """The new stack, with its ways in and `check`'s findings."""
    added: Sequence[tuple[str, str]]
    """The ways in that appear, each with its kind of credentials."""
    removed: Sequence[tuple[str, str]]
    """The ways in that vanish."""
    diff: str
    """The change to the file, as a unified diff. It is empty if there is none, or see `remark`."""
    remark: str = ""
    """Why there is no diff, or what to know before applying it."""
    stricter: Sequence[tuple[str, str]] = ()
    """Those of `added` that ask at least as much as a way that exists, and so let nobody new in."""
    warnings: Sequence[str] = ()
    """What else the change does, such as refusing users who have not enrolled a second factor."""


class Draft:
    """A changed copy of one domain's stack. It begins as the running stack."""

    entries: list[DraftEntry]
    """The entries, in order. Reorder, replace or add to them."""

    def __init__(self, security: Security, domain: str) -> None:
        self._security, self._domain = security, domain_of(security, domain)
        self._blueprint = blueprint_of(security)
        modules = self._blueprint.modules_of(domain)
        self._items = modules.items()
        self._running = running_members(self._blueprint, modules, self._domain.stack)
        self._original = [self._as_drafted(position) for position in range(len(self._items))]
        self.entries = list(self._original)

    def _as_drafted(self, position: int) -> DraftEntry:
        item, entry = self._items[position], self._running[position]
        flag = entry.flag.value if entry else written(item, "flag").lower()
        flag = flag if flag in list(Flag) else Flag.REQUIRED.value
        return DraftEntry(
            name_of(item), flag, entry is not None, position=position, when=_when_of(item)
        )

    def save(self) -> str:
        """Return the entries as text, for `restore`."""
        return json.dumps([attrs.asdict(entry) for entry in self.entries])

    def restore(self, text: str) -> None:
        """Take the entries from the result of `save`, or raise `ValueError`."""
        try:
            entries = [DraftEntry(**fields) for fields in json.loads(text)]
        except (TypeError, RecursionError):
            raise ValueError("the draft is malformed") from None
        self._check(entries)
        self.entries = entries

    def _check(self, entries: Sequence[DraftEntry]) -> None:
        kept = sorted((each.position, each.module) for each in entries if each.position is not None)
        if kept != [(each.position, each.module) for each in self._original]:
            raise ValueError("the draft was made for another stack; start again")
        if len(entries) > MAX_MODULES:
            raise ValueError(f"a stack has at most {MAX_MODULES} modules")

    def outcome(self) -> Outcome:
        """Analyse the draft. Raise `ConfigError` if it would not load, or cannot be tried here."""
        self._check(self.entries)
        nodes = [self._node(number, entry) for number, entry in enumerate(self.entries)]
        with contextlib.ExitStack() as resources:
            built = [
                self._built(entry, node, resources)
                for entry, node in zip(self.entries, nodes, strict=True)
            ]
            domain = attrs.evolve(self._domain, stack=tuple(filter(None, built)))
            new = self._checked(domain, nodes, built)
            flow = self._flow(new, nodes, built)
        old = StackCheck(self._domain, self._blueprint.places.of)
        before, after = ({"": self._open(each).ways} for each in (old, new))
        added = [each[1:] for each in ways_only_in(after, before)]
        removed = [each[1:] for each in ways_only_in(before, after)]
        no_easier = no_easier_ways(new, old)
        stricter = [each for each in added if each in no_easier]
        return Outcome(
            flow, added, removed, *self._diff(), stricter, warnings(self._domain, domain)
        )

    def _node(self, number: int, entry: DraftEntry) -> Node:
        if entry.position is not None:
            return self._items[entry.position]
        node = Node(Raw({}, 1, 1), "the draft", f"entry {number + 1}").adding(
            "module", entry.module
        )
        return node.adding("options", parse_yaml(entry.options, "the options").raw.value)

    def _built(
        self, entry: DraftEntry, node: Node, resources: contextlib.ExitStack
    ) -> Member | None:
        if not entry.enabled and entry.position is not None:
            return None
        running = None if entry.position is None else self._running[entry.position]
        built = running or self._stand_in(node, resources)
        built = attrs.evolve(built, flag=Flag(entry.flag), condition=self._condition(entry, node))
        return built if entry.enabled else None

    def _condition(self, entry: DraftEntry, node: Node) -> Condition | None:
        running = None if entry.position is None else self._running[entry.position]
        before = _when_of(node) or {}
        parts: dict[str, Any] = {}
        for name, values in (before if entry.when is None else entry.when).items():
            if running and list(values) == before.get(name):
                # It may have variables, which were read when the file was loaded.
                parts[name] = getattr(running.condition, name)
                continue
            raw = from_mapping({name: list(values)}).raw
            given = Node(raw, "", f"the condition of {entry.module}", expand=_defaults_only)
            try:
                parts[name] = getattr(Converter(Path()).build(Condition, given), name)
            except ConfigError as error:
                raise ConfigError(error.message) from None
        return Condition(**parts) if parts else None

    def _stand_in(self, node: Node, resources: contextlib.ExitStack) -> Entry:
        """Build an entry that is not running, without its files, variables or database."""
        if group_kind(node):
            raise node.error("a group cannot be switched on here; use `loginmod check`")
        options = None if node.is_text else node.fields().get("options")
        names = [
            written(node, "module"),
            written(options, "delegate", "trusted") if options else "trusted",
        ]
        if not all(name.lower() in BUILT_IN for name in names):
            raise node.error("only a built-in module can be switched on here; use `loginmod check`")
        converter = self._blueprint.converters[self._domain.name]
        readers = {**converter.readers, Path: _refuse_file, DatabaseUrl: _unused_database}
        provided = {**converter.provided, contextlib.ExitStack: resources}
        converter = attrs.evolve(converter, readers=readers, provided=provided, places=None)
        node = node if node.is_text else node.without("enabled", "flag", "when")
        entry = read_module(attrs.evolve(node, expand=_defaults_only), converter)
        if entry is None:
            raise node.error("the entry is switched off")
        return entry

    def _checked(
        self, domain: Domain, nodes: Sequence[Node], built: Sequence[Member | None]
    ) -> StackCheck:
        places = self._blueprint.places
        node_of = {id(entry): node for entry, node in zip(built, nodes, strict=True)}
        node_of[id(domain)] = places.of(self._domain)
        # The members of a group are the running ones.
        return StackCheck(domain, lambda about: node_of.get(id(about)) or places.of(about))

    def _flow(
        self, stack: StackCheck, nodes: Sequence[Node], built: Sequence[Member | None]
    ) -> Flow:
        found, site = list(stack.findings()), site_if_any(self._security)
        if site is not None and site.realm.domain is self._domain:
            about_web = web_findings(site, stack, self._blueprint.places)
            found += [each for each in about_web if each.id not in _NOT_ABOUT_THE_STACK]
        silences = Silences(self._blueprint.root)
        found = [each for each in dict.fromkeys(found) if not silences.cover(each.id, each.place)]
        pairs = zip(nodes, built, strict=True)
        boxes = [entry_box(self._blueprint, *pair, found) for pair in pairs]
        return self._open(stack, flow_of(boxes, found))

    def _open(self, stack: StackCheck, flow: Flow | None = None) -> Flow:
        realm, site = realm_of(self._security, self._domain.name), site_if_any(self._security)
        return with_ways(flow or flow_of([], []), stack.ways(), realm, site)

    def _diff(self) -> tuple[str, str]:
        items = list(map(self._item, self.entries))
        if items == [rewrite.Item(position, {}) for position in range(len(self._items))]:
            return "", ""
        if (data := self._blueprint.data) is None:
            return "", "There is no diff, since the configuration is not a file."
        lines = {
            node.raw.line
            for value, node in self._blueprint.places.values
            if isinstance(value, Secret) and "${" not in str(node.raw.value)
        }
        unchecked = [each for each in range(len(self._items)) if not self._loads(each)]
        file = Path(self._blueprint.root.file).name
        return diff_of(data, file, self._domain.name, items, Secrets(lines, unchecked))

    def _loads(self, position: int) -> bool:
        """True if the entry's keys are known to be right. Loading skips one that is off."""
        entry = self._running[position]
        try:
            with contextlib.ExitStack() as resources:
                entry = entry or self._stand_in(self._items[position], resources)
        except ConfigError:
            return False
        return self._is_all_read(self._items[position], entry)

    def _is_all_read(self, item: Node, member: Member | None) -> bool:
        if not isinstance(member, Group):
            # Nor does loading read the options of a delegate that is off.
            return member is not None and not member.acting.switched_off
        _, items = members_of(item, self._blueprint.root)
        running = running_members(self._blueprint, items, member.members)
        return all(map(self._is_all_read, items.items(), running))

    def _item(self, entry: DraftEntry) -> rewrite.Item:
        is_new = entry.position is None
        before = (
            DraftEntry(entry.module) if entry.position is None else self._original[entry.position]
        )
        keys = {"module": entry.module} if is_new else {}
        if entry.flag != before.flag or self._has_unread_flag(entry):
            keys["flag"] = entry.flag
        if entry.when is not None:
            when = {name: list(values) for name, values in entry.when.items()}
            if when != (before.when or {}):
                keys["when"] = _in_braces(when) if when else ""
        if entry.enabled != before.enabled:
            keys["enabled"] = str(entry.enabled).lower()
        return rewrite.Item(entry.position, keys, entry.options if is_new else "")

    def _has_unread_flag(self, entry: DraftEntry) -> bool:
        """True if the entry is being switched on, and the file has a variable for its flag."""
        if entry.position is None or self._running[entry.position] or not entry.enabled:
            return False
        return written(self._items[entry.position], "flag", "required").lower() not in list(Flag)


def _when_of(item: Node) -> dict[str, list[str]] | None:
    """Return an entry's condition as the file has it, with its variables unexpanded."""
    when = None if item.is_text else item.fields().get("when")
    found = {}
    for name, part in when.fields().items() if when and isinstance(when.raw.value, dict) else ():
        values = part.items() if isinstance(part.raw.value, list) else [part]
        texts = [str(each.raw.value).strip() for each in values if each.is_text]
        if name in _PARTS and texts:
            found[name] = texts
    return found or None


def _in_braces(when: Mapping[str, list[str]]) -> str:
    parts = (f"{name}: {json.dumps(values, ensure_ascii=False)}" for name, values in when.items())
    return f"{{{', '.join(parts)}}}"


def _defaults_only(text: str) -> str:
    """Read no variable: an error or a way in could show what it holds."""
    return _WITH_DEFAULT.sub(r"\1", text)


def _refuse_file(node: Node) -> NoReturn:
    raise node.error("a draft reads no file; make this change by hand, and use `loginmod check`")


def _unused_database(node: Node) -> DatabaseUrl:
    """Stand in for a URL, which could name a driver to import. Nothing connects to the result."""
    return read_url(attrs.evolve(node, raw=node.raw._replace(value="sqlite:///draft.db")), Path())
