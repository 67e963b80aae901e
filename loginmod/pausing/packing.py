"""Converting Python values to JSON and back, for a login that pauses.

Unlike pickle, unpacking imports nothing and calls no user-defined constructor. It rebuilds only
plain data: the standard containers, and records. A record is an instance of an attrs class, a
dataclass, or a plain class from one of the user's own packages.
"""

import collections
import dataclasses
import datetime
import decimal
import enum
import ipaddress
import pathlib
import types
import uuid
import zoneinfo
from collections.abc import Callable, Collection, Mapping
from typing import Any

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.model.identity import Identity
from loginmod.model.membership import Membership
from loginmod.model.values import FrozenMap
from loginmod.pausing import tags

MAX_DEPTH = 32
#: The most bytes in one value. Each of its parts counts as 8 bytes more than its content.
MAX_SIZE = 1 << 18


def _moment_as_text(moment: datetime.datetime) -> str:
    return f"{moment.isoformat()} {getattr(moment.tzinfo, 'key', None) or ''}"


def _moment_from_text(text: str) -> datetime.datetime:
    written, _, zone = text.partition(" ")
    moment = datetime.datetime.fromisoformat(written)
    return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment


#: For each type that is packed as text: how to write it, and how to read it.
_AS_TEXT: dict[type, tuple[Callable[[Any], str], Callable[[str], Any]]] = {
    int: (hex, lambda text: int(text, 16)),
    bytes: (bytes.hex, bytes.fromhex),
    bytearray: (bytearray.hex, bytearray.fromhex),
    datetime.timedelta: (
        lambda span: str(span // span.resolution),
        lambda text: datetime.timedelta(microseconds=int(text)),
    ),
    datetime.datetime: (_moment_as_text, _moment_from_text),
    datetime.date: (datetime.date.isoformat, datetime.date.fromisoformat),
    datetime.time: (datetime.time.isoformat, datetime.time.fromisoformat),
    decimal.Decimal: (str, decimal.Decimal),
    uuid.UUID: (str, uuid.UUID),
    type(pathlib.Path()): (str, pathlib.Path),
    ipaddress.IPv4Address: (str, ipaddress.IPv4Address),
    ipaddress.IPv6Address: (str, ipaddress.IPv6Address),
    ipaddress.IPv4Network: (str, ipaddress.IPv4Network),
    ipaddress.IPv6Network: (str, ipaddress.IPv6Network),
}
_SEQUENCES = (list, tuple, set, frozenset)
_MAPPINGS = (dict, collections.OrderedDict, collections.Counter, types.MappingProxyType, FrozenMap)
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (*_AS_TEXT, *_SEQUENCES, *_MAPPINGS)}


class PackingError(Exception):
    """A value cannot be packed or unpacked. The message never quotes the value."""


class _Records:
    def __init__(self, own_packages: Collection[str]) -> None:
        self.own_packages = own_packages

    def is_record(self, cls: type) -> bool:
        """True if an instance of the class can be rebuilt from its attributes alone."""
        if cls is types.SimpleNamespace:
            return True
        is_own = all(package_of(each) in self.own_packages for each in cls.__mro__[:-1])
        built_plainly = cls is not object and getattr(cls, "__new__", None) is object.__new__
        # A class with __del__ owns a resource, which a copy would release a second time.
        return (is_own or is_declared_record(cls)) and built_plainly and not hasattr(cls, "__del__")


class Packer(_Records):
    """Packs several values. An object that two of them share is still shared when unpacked.

    `known` maps names to objects that the unpacking process also has, such as directories. Those
    objects are packed by name.
    """

    def __init__(self, known: Mapping[str, object], own_packages: Collection[str] = ()) -> None:
        super().__init__(own_packages)
        self._known_by_name = known
        self._known = {id(value): name for name, value in known.items()}
        #: Each object as `[tag, ...]`. A packed value is a JSON scalar or `[index in this table]`.
        self.table: list[Any] = []
        self._indexes: dict[int, int] = {}
        self._groups: dict[frozenset[Any], int] = {}
        # An object's id is unique only while the object lives.
        self._kept_alive: list[object] = []
        self._size = 0

    def pack(self, value: object) -> Any:
        length, self._size = len(self.table), 0
        try:
            return self._pack(value, 0)
        except PackingError:
            del self.table[length:]
            self._indexes = {key: index for key, index in self._indexes.items() if index < length}
            self._groups = {key: index for key, index in self._groups.items() if index < length}
            raise

    def can_pack(self, value: object) -> bool:
        try:
            Packer(self._known_by_name, self.own_packages).pack(value)
        except PackingError:
            return False
        return True

    def pack_class(self, cls: type) -> list[str]:
        if id(cls) in self._known:
            return [self._known[id(cls)]]
        if tags.find(*(name := tags.name_of(cls))) is not cls:
            raise PackingError(f"the class {cls.__name__} is not at the top level of a module")
        return name

    def _pack(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if isinstance(value, Identity) and id(value) not in self._indexes:
            self._pack_groups(value.memberships, "memberships", Membership)
            self._pack_groups(value.roles, "frozenset", str)
        self._size += 8 + _content_size(value)
        if self._size > MAX_SIZE:
            raise PackingError(f"it is over the limit of {MAX_SIZE:,} bytes")
        if depth > MAX_DEPTH:
            raise PackingError(f"it holds itself, or is nested more than {MAX_DEPTH} levels deep")
        if value is None or kind in (bool, str, float):
            return value
        if id(value) not in self._indexes:
            self.table.append(self._describe(value, lambda item: self._pack(item, depth + 1)))
            self._indexes[id(value)] = len(self.table) - 1
            self._kept_alive.append(value)
        return [self._indexes[id(value)]]

    def _pack_groups(self, groups: frozenset[Any], tag: str, kind: type) -> None:
        """Pack an identity's memberships or roles, which do not count towards `MAX_SIZE`.

        A login holds several copies of its identity, and equal sets share one entry.
        """
        if id(groups) in self._indexes or set(map(type, groups)) != {kind}:
            return
        if groups not in self._groups:
            self._groups[groups] = len(self.table)
            self.table.append([tag, sorted(map(str, groups))])
        self._indexes[id(groups)] = self._groups[groups]
        self._kept_alive.append(groups)

    def _describe(self, value: Any, pack: Callable[[object], Any]) -> list[Any]:
        kind = type(value)
        if id(value) in self._known:
            return ["known", self._known[id(value)]]
        if kind in _AS_TEXT:
            return [kind.__name__, _AS_TEXT[kind][0](value)]
        if kind in _SEQUENCES:
            return [kind.__name__, [pack(item) for item in value]]
        if kind in _MAPPINGS:
            return [kind.__name__, [[pack(key), pack(item)] for key, item in value.items()]]
        if kind is collections.deque:
            return ["deque", [pack(item) for item in value], value.maxlen]
        if kind is collections.defaultdict and value.default_factory in (int, *_SEQUENCES, dict):
            return ["defaultdict", pack(dict(value)), value.default_factory.__name__]
        if issubclass(kind, enum.Enum):
            return ["enum", self.pack_class(kind), pack(value.value)]
        if _is_named_tuple(kind):
            return ["named tuple", self.pack_class(kind), [pack(item) for item in value]]
        if self.is_record(kind):
            packed = {name: pack(item) for name, item in attributes_of(value).items()}
            return ["record", self.pack_class(kind), packed]
        raise PackingError(f"a {kind.__name__} is not plain data")


class Unpacker(_Records):
    def __init__(
        self, table: list[Any], known: Mapping[str, object], own_packages: Collection[str] = ()
    ) -> None:
        super().__init__(own_packages)
        self._table, self._known = table, known
        self._unpacked: dict[int, object] = {}

    def unpack(self, packed: Any) -> Any:
        if not isinstance(packed, list):
            return packed
        try:
            (index,) = packed
            if index not in self._unpacked:
                self._unpacked[index] = self._build(*self._table[index])
        except PackingError:
            raise
        except Exception as error:
            # The data may be damaged, or this process may have different code or configuration
            # from the one that packed it. Each type has its own error for that.
            raise PackingError(f"rebuilding it raised {type(error).__name__}") from None
        return self._unpacked[index]

    def unpack_class(self, packed: list[str], is_allowed: Callable[[type], bool]) -> Any:
        cls = self._known.get(packed[0]) if len(packed) == 1 else tags.find(*packed)
        if not (isinstance(cls, type) and is_allowed(cls)):
            raise PackingError(f"this process has not imported the class {packed[-1]}")
        return cls

    def _build(self, tag: str, content: Any, more: Any = None) -> object:
        if tag == "known":
            return self._known[content]
        if tag == "memberships":
            return frozenset(map(Membership.parse, content))
        if tag == "deque":
            return collections.deque(map(self.unpack, content), more)
        if tag == "defaultdict":
            return collections.defaultdict(_TYPES[more], self.unpack(content))
        if tag == "enum":
            cls = self.unpack_class(content, lambda found: issubclass(found, enum.Enum))
            return cls(self.unpack(more))
        if tag == "named tuple":
            return tuple.__new__(
                self.unpack_class(content, _is_named_tuple), map(self.unpack, more)
            )
        if tag == "record":
            values = {name: self.unpack(item) for name, item in more.items()}
            cls = self.unpack_class(content, self.is_record)
            return build_record(cls, _own_defaults(cls) | values)
        kind = _TYPES[tag]
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][1](content)
        if kind in _SEQUENCES:
            return kind(map(self.unpack, content))
        return kind({self.unpack(key): self.unpack(item) for key, item in content})


def _content_size(value: Any) -> int:
    kind = type(value)
    if kind is str:
        # A long text is over the limit in any case, so do not copy all of it.
        return len(value[: MAX_SIZE + 1].encode(errors="surrogatepass"))
    if kind is int:
        return int(value.bit_length()) // 8
    return len(value) if kind in (bytes, bytearray) else 0


def is_declared_record(cls: type) -> bool:
    return attrs.has(cls) or dataclasses.is_dataclass(cls) or issubclass(cls, Credentials)


def package_of(cls: type) -> str:
    return cls.__module__.partition(".")[0]


def _own_defaults(cls: type) -> dict[str, object]:
    """Return the defaults of one of our records, since an older release saved fewer fields."""
    if package_of(cls) != "loginmod" or not attrs.has(cls):
        return {}
    defaults = {field.name: field.default for field in attrs.fields(cls)}
    return {
        name: default
        for name, default in defaults.items()
        if default is not attrs.NOTHING and type(default) is not attrs.Factory
    }


def build_record(cls: Any, attributes: Mapping[str, object]) -> Any:
    record = cls.__new__(cls)
    for name, value in attributes.items():
        object.__setattr__(record, name, value)
    return record


def attributes_of(instance: object) -> dict[str, Any]:
    """Return an instance's own attributes, whether it keeps them in a dict or in slots."""
    found = dict(getattr(instance, "__dict__", {}))
    if type(instance) is types.SimpleNamespace:
        return found
    for cls in type(instance).__mro__:
        for name, member in vars(cls).items():
            if isinstance(member, types.MemberDescriptorType) and hasattr(instance, name):
                found[name] = getattr(instance, name)
    return found


def _is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")
