"""The part of ASN.1's Basic Encoding Rules that LDAP uses (RFC 4511, section 5.1).

Every tag is one byte, and every length is definite. Reading raises `ValueError` or `IndexError`
for anything else.
"""

BOOLEAN, INTEGER, TEXT, ENUMERATED, SEQUENCE, SET = 0x01, 0x02, 0x04, 0x0A, 0x30, 0x31
_LONG_FORM = 0x80
_MAX_NUMBER_BYTES = 8

#: A tag, and the content that is still encoded.
Element = tuple[int, bytes]


def wrap(tag: int, content: bytes) -> bytes:
    """Put a tag and a length before content that is already encoded."""
    size = len(content)
    if size < _LONG_FORM:
        # This is quicker than `bytes((tag, size))`.
        return (tag << 8 | size).to_bytes(2) + content
    count = (size.bit_length() + 7) // 8
    return bytes((tag, _LONG_FORM | count)) + size.to_bytes(count) + content


def wrap_number(tag: int, number: int) -> bytes:
    return wrap(tag, number.to_bytes(number.bit_length() // 8 + 1))


def bounds(data: bytes | bytearray) -> tuple[int, int]:
    """Return where the first element's content starts and ends.

    If only a part of the element has arrived, the end is greater than `len(data)`. Call this again
    when there is more.
    """
    if (size := data[1]) < _LONG_FORM:
        return 2, 2 + size
    start = 2 + _length_bytes(size)
    return start, start + int.from_bytes(data[2:start])


def contents(data: bytes, tags: list[int] | None = None) -> list[bytes]:
    """Return the contents of the elements that follow one another in `data`.

    If `tags` is given, their tags are appended to it.
    """
    found, position, end = [], 0, len(data)
    while position < end:
        size, start = data[position + 1], position + 2
        if size >= _LONG_FORM:
            start += _length_bytes(size)
            size = int.from_bytes(data[position + 2 : start])
        if tags is not None:
            tags.append(data[position])
        position = start + size
        found.append(data[start:position])
    if position != end:
        raise ValueError("an element is cut short")
    return found


def split(data: bytes) -> list[Element]:
    """Return the elements that follow one another in `data`."""
    tags: list[int] = []
    found = contents(data, tags)
    return list(zip(tags, found, strict=True))


def number(content: bytes) -> int:
    # An empty number must not be read as 0, which is the result code for success.
    if not 0 < len(content) <= _MAX_NUMBER_BYTES:
        raise ValueError("not a number")
    return int.from_bytes(content, signed=True)


def _length_bytes(first: int) -> int:
    count = first - _LONG_FORM
    if not 0 < count <= _MAX_NUMBER_BYTES:
        raise ValueError("not a definite length")
    return count
