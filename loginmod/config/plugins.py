"""Finding a plug-in class by name and reading its options, for every kind of plug-in."""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import attrs

from loginmod.contracts.module import MAY_BE_ASYNC, LoginModule
from loginmod.formats.convert import Converter, as_text
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node, Raw
from loginmod.model.errors import ConfigError
from loginmod.model.text import suggest
from loginmod.model.values import FrozenMap

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

T = TypeVar("T")


@attrs.frozen
class PluginKind(Generic[T]):
    """A family of classes that the YAML names by short name, import path or entry point."""

    what: str
    base: type[T]
    group: str
    built_in: Mapping[str, str]
    extras: Mapping[str, tuple[str, ...]] = attrs.Factory(dict)

    def find(self, node: Node) -> tuple[str, type[T]]:
        """Return the display name and the class of the plug-in that the node names."""
        name = node.text().strip()
        # Built-in names come first, so that an installed package cannot take one over.
        if name.lower() in self.built_in:
            name = name.lower()
            path = self.built_in[name]
            if extra := self.extras.get(name):
                require_extra(extra[0], node, *extra[1:])
        else:
            path = name if ":" in name else self._entry_point(name, node)
        found = _import(path, node)
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise node.error(f"{path} is not a subclass of {self.base.__name__}")
        if inspect.isabstract(found):
            missing = ", ".join(sorted(getattr(found, "__abstractmethods__", ())))
            raise node.error(f"{path} does not define {missing}")
        for method in vars(self.base):
            may_be_async = issubclass(found, LoginModule) and method in MAY_BE_ASYNC
            if inspect.iscoroutinefunction(getattr(found, method, None)) and not may_be_async:
                raise node.error(f"{path}.{method} is async, and must be a plain method")
        return name, found

    def installed(self) -> dict[str, type[T]]:
        """Return the classes that have a short name, except those that cannot be imported."""
        found = {}
        for name in [*self.built_in, *self._entry_points().names]:
            with contextlib.suppress(ConfigError):
                found[name] = self.find(Node(Raw(name, 0, 0), ""))[1]
        return found

    def _entry_points(self) -> "EntryPoints":
        # This is slow to import, and a built-in name does not need it.
        from importlib.metadata import entry_points

        return entry_points(group=self.group)

    def _entry_point(self, name: str, node: Node) -> str:
        matching = (point for point in self._entry_points() if point.name.lower() == name.lower())
        paths = sorted({f"{point.module}:{point.attr}" for point in matching})
        if len(paths) > 1:
            raise node.error(f"several packages offer {name!r}; name one of {', '.join(paths)}")
        if paths:
            return paths[0]
        if "." in name.strip("."):
            raise node.unknown(self.what, [":".join(name.rsplit(".", 1))])
        raise node.unknown(self.what, [*self.built_in, *self._entry_points().names])


def _import(path: str, node: Node) -> object:
    module_name, _, attribute = path.partition(":")
    if not all(part.isidentifier() for part in f"{module_name}.{attribute}".split(".")):
        raise node.error("expected a short name or package.module:Class")
    try:
        _look_beside(Path(node.file), module_name.partition(".")[0])
        found: object = importlib.import_module(module_name)
    except Exception as error:
        message = f"cannot import {module_name}: {type(error).__name__}: {error}"
        if isinstance(error, ModuleNotFoundError):
            message += "; install it, or put it beside the configuration file or on PYTHONPATH"
        raise node.error(message) from error
    for part in attribute.split("."):
        if not hasattr(found, part):
            classes = [name for name, _ in inspect.getmembers(found, inspect.isclass)]
            raise node.error(f"{module_name} has no {part!r}{suggest(part, classes)}")
        found = getattr(found, part)
    return found


def _look_beside(file: Path, package: str) -> None:
    """Make a Python file or package that lies beside the configuration importable."""
    if package in sys.modules or not file.is_file():
        return
    folder = file.absolute().parent
    is_there = (folder / f"{package}.py").is_file() or (folder / package).is_dir()
    if is_there and str(folder) not in sys.path:
        # Add the folder last, so that a file in it cannot shadow an installed package.
        sys.path.append(str(folder))
        importlib.invalidate_caches()


def read_options(cls: type, node: Node, converter: Converter) -> Any:
    """Return an instance of `cls.Options` or, if there is no such class, a map of text values."""
    options = getattr(cls, "Options", None)
    if options is None:
        return FrozenMap((key, as_text(item)) for key, item in node.mapping().items())
    if not attrs.has(options):
        raise node.error(f"{cls.__name__}.Options must be an attrs class: add @attrs.frozen")
    return converter.build(options, node, "option")


def construct(cls: type[T], node: Node, *arguments: object) -> T:
    """Create a plug-in, and report any error at the position of its entry in the file."""
    try:
        return cls(*arguments)
    except ConfigError as error:
        if error.line is not None:
            raise
        raise node.error(str(error)) from None
    except Exception as error:
        raise node.error(f"{cls.__name__} raised {type(error).__name__} on being set up") from error


def is_enabled(node: Node, converter: Converter, default: bool = True) -> bool:
    """Read an entry's `enabled` key."""
    switch = node.fields().get("enabled")
    return default if switch is None else bool(converter.convert(bool, switch))


def read_entry(
    kind: PluginKind[T], key: str, node: Node, converter: Converter, *other_keys: str
) -> tuple[str, type[T], Node] | None:
    """Read `{KEY: name, options: ..., enabled: ...}`, or a bare name. Return None if disabled."""
    if node.is_text:
        return *kind.find(node), node.empty("options")
    fields = node.fields([key, "options", "enabled", *other_keys])
    if not is_enabled(node, converter):
        return None
    if key not in fields:
        raise node.missing(key)
    return *kind.find(fields[key]), fields.get("options") or node.empty("options")
