"""Read-only values that keep their content out of reprs."""

from collections.abc import ItemsView, Iterable, Iterator, Mapping
from typing import TypeVar

import attrs

V = TypeVar("V")


@attrs.frozen(repr=False)
class Secret:
    """An option's text that must not be printed. Read it with `reveal()`."""

    _text: str

    def reveal(self) -> str:
        """Return the secret text."""
        return self._text

    def __bool__(self) -> bool:
        return bool(self._text)

    def __repr__(self) -> str:
        return "Secret(***)"


class FrozenMap(Mapping[str, V]):
    """A read-only mapping that threads can share. Its repr shows only the keys."""

    __slots__ = ("_items",)

    def __init__(self, items: Mapping[str, V] | Iterable[tuple[str, V]] = ()) -> None:
        self._items: dict[str, V] = dict(items)

    def __getitem__(self, key: str) -> V:
        return self._items[key]

    def items(self) -> ItemsView[str, V]:
        return self._items.items()

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{key!r}: ..." for key in self._items) + "}"
