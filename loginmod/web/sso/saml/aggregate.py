"""Finding one identity provider in metadata, which may list a whole federation."""

import re
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

from lxml import etree
from onelogin.saml2.constants import OneLogin_Saml2_Constants as Constants

from loginmod.formats.xml import decode_xml
from loginmod.model.errors import ConfigError
from loginmod.web.sso.saml.signatures import SIGNATURE
from loginmod.web.sso.saml.signed_stream import SignedStream

MAX_METADATA = 500 << 20
MAX_ENTITY = 8 << 20
_MAX_NESTING = 10
_CHUNK = 1 << 16
_GROUP, _ENTITY, _ROLE = (
    f"{{{Constants.NS_MD}}}{name}"
    for name in ("EntitiesDescriptor", "EntityDescriptor", "IDPSSODescriptor")
)


class Found(NamedTuple):
    entity: Any
    #: The `validUntil` of each group that the entity is in.
    valid_until: list[str]


def find_provider(
    file: IO[bytes], source: str, entity_id: str | None, certificates: Sequence[str]
) -> Found:
    """Return the provider's entity. With `certificates`, one must have signed the document."""
    reader = _Reader(entity_id, certificates)
    try:
        for chunk in _chunks(file, source):
            reader.feed(chunk)
        reader.finish()
    except etree.XMLSyntaxError as error:
        # The parser's own message may quote the document.
        raise ConfigError("this is not XML, or is cut short", source, error.lineno) from None
    except ValueError as error:
        raise ConfigError(f"the metadata is refused: {error}", source) from None
    if reader.count != 1 or reader.found is None:
        message = f"{reader.count} identity providers match; 'idp_entity_id' chooses one"
        raise ConfigError(message, source)
    return reader.found


def _chunks(file: IO[bytes], source: str) -> Iterator[bytes]:
    data = file.read(1 << 20)
    if len(data) < 1 << 20:
        # A small file may have been saved by an editor, in another encoding than it declares.
        data = re.sub(r"\A\s*<\?xml[^>]*>", "", decode_xml(data, source)).encode()
    size = 0
    while data:
        if (size := size + len(data)) > MAX_METADATA:
            raise ValueError(f"it is over the limit of {MAX_METADATA:,} bytes")
        yield data
        data = file.read(_CHUNK)


class _Reader:
    """Looks at each child of a group once the next one has begun, and then drops it."""

    def __init__(self, entity_id: str | None, certificates: Sequence[str]) -> None:
        self._entity_id, self._certificates = entity_id, certificates
        self._parser = etree.XMLPullParser(
            ("start", "end"), tag=(_GROUP, _ENTITY), resolve_entities=False, remove_comments=True
        )
        #: The groups that have begun and not ended, outermost first.
        self._groups: list[Any] = []
        self._signature: Any = None
        self._signed: SignedStream | None = None
        self._has_begun, self._bytes_held = False, 0
        self.found: Found | None = None
        self.count = 0

    def feed(self, chunk: bytes) -> None:
        self._bytes_held += len(chunk)
        if self._bytes_held > MAX_ENTITY:
            raise ValueError(f"one entity is over the limit of {MAX_ENTITY:,} bytes")
        self._parser.feed(chunk)
        self._handle_events()

    def finish(self) -> None:
        root = self._parser.close()
        self._handle_events()
        if root.tag == _ENTITY:
            self._consider(root)
            self._groups.append(root)
            self._end_group()
        elif root.tag != _GROUP:
            raise ValueError("it is not SAML metadata")
        if self._signed:
            self._signed.finish()

    def _handle_events(self) -> None:
        for event, element in self._parser.read_events():
            parent, innermost = element.getparent(), self._groups[-1] if self._groups else None
            if parent is None and element.getroottree().docinfo.doctype:
                raise ValueError("it has a DOCTYPE")
            # A group or entity anywhere else, such as inside the signature, is not looked at.
            if event == "start" and parent is innermost:
                if parent is not None:
                    self._take_children(before=element)
                if element.tag == _GROUP:
                    self._begin_group(element)
            elif event == "end" and element is innermost:
                self._end_group()

    def _begin_group(self, group: Any) -> None:
        if len(self._groups) >= _MAX_NESTING:
            raise ValueError(f"its groups are nested deeper than the limit of {_MAX_NESTING}")
        self._groups.append(group)
        self._has_begun = False

    def _end_group(self) -> None:
        self._take_children(before=None)
        self._groups.pop()
        if self._signed:
            self._signed.close()

    def _take_children(self, before: Any) -> None:
        group = self._groups[-1]
        if not self._has_begun:
            self._has_begun = True
            self._start_digest(group)
        while len(group) and (child := group[0]) is not before:
            if child.tag == _ENTITY and group.tag == _GROUP:
                self._consider(child)
            # A nested group has been added piece by piece already.
            was_added = child.tag == _GROUP and group.tag == _GROUP
            if self._signed and (was_added or child is self._signature):
                self._signed.add_text(child.tail)
            elif self._signed:
                self._signed.add(child)
            child.clear()
            del group[0]
        self._bytes_held = 0

    def _start_digest(self, group: Any) -> None:
        if self._certificates and group.getparent() is None:
            self._signature = first = next(group.iterchildren("*"), None)
            if first is None or first.tag != SIGNATURE:
                raise ValueError("it is not signed")
            self._signed = SignedStream(group, first, self._certificates)
        if self._signed:
            self._signed.open(group)

    def _consider(self, entity: Any) -> None:
        if self._entity_id in (None, entity.get("entityID")) and entity.find(_ROLE) is not None:
            self.count += 1
            if self.found is None:
                limits = [group.get("validUntil") for group in self._groups]
                copy = etree.fromstring(etree.tostring(entity, with_tail=False))
                self.found = Found(copy, list(filter(None, limits)))
