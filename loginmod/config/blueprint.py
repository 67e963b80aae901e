"""The parsed file from which a configuration was loaded, for `check` and the console."""

from typing import Protocol

import attrs

from loginmod.formats.convert import Converter, Places
from loginmod.formats.node import Node


@attrs.define(repr=False)
class Blueprint:
    root: Node
    places: Places
    #: The file as it was when it was loaded, or None if the configuration was a mapping.
    data: bytes | None = None
    #: The converter that read each domain's modules, by the domain's name.
    converters: dict[str, Converter] = attrs.Factory(dict)

    def modules_of(self, domain: str) -> Node:
        return self.root.fields()["domains"].mapping()[domain].fields()["modules"]


class Built(Protocol):
    @property
    def _blueprint(self) -> Blueprint: ...


def blueprint_of(security: Built) -> Blueprint:
    return security._blueprint  # noqa: SLF001 (hidden from applications, which hold `Security`)
