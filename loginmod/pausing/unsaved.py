"""A placeholder for a value that could not be saved when a login paused."""

from typing import NoReturn

from loginmod.model.errors import UnsavedValueError


class Unsaved:
    """A placeholder that raises `UnsavedValueError` on any use, failing the module's call."""

    def __init__(self, message: str) -> None:
        object.__setattr__(self, "message", message)

    def __repr__(self) -> str:
        return "<lost in a pause>"


def message_of(lost: Unsaved) -> str:
    return str(object.__getattribute__(lost, "message"))


def _fail(self: Unsaved, *arguments: object, **keywords: object) -> NoReturn:
    raise UnsavedValueError(message_of(self))


# Python looks operators up on the class, so __getattribute__ alone would miss them.
_OPERATIONS = """
    getattribute setattr delattr call bool str bytes format hash int float index fspath
    eq ne lt le gt ge len iter next contains getitem setitem delitem enter exit
    add radd sub rsub mul rmul truediv mod and rand or ror
"""
for _operation in _OPERATIONS.split():
    setattr(Unsaved, f"__{_operation}__", _fail)
