"""Marking the English texts that users see, so that the catalogues list them.

The texts stay plain English strings, so they can be saved with a paused login before its language
is known. A page translates one by finding the catalogue entry that matches the formatted text.
"""


def phrase(text: str, /, **values: object) -> str:
    """Return the text with each `%(name)s` filled in."""
    return text % values if values else text


def counted(one: str, many: str, count: int, /) -> str:
    """Return the singular or the plural, with `%(count)s` filled in."""
    return (one if count == 1 else many) % {"count": count}
