"""Recognising the few database errors that call for more than a report."""

# PostgreSQL's codes are text, and MySQL's are numbers.
_READ_ONLY = {"25006", 1290, 1792, 1836}
# MySQL: no right to the database, table or column; a value too long; a trigger's own error.
_DENIED = {1044, 1142, 1143, 1406, 1644}
# PostgreSQL: a bad value; a mistake in the statement, or no right; a function's own error.
_REFUSING_CLASSES = ("22", "42", "P0")
# MySQL reports text that a column cannot hold as a mix of collations or a failed conversion.
_ENCODING = {"22P05", 1267, 1270, 1271, 3988}


def is_read_only(error: BaseException) -> bool:
    """True if the server refused a write because it is not the primary."""
    return _code(error) in _READ_ONLY


def is_conflict(error: BaseException) -> bool:
    """True if PostgreSQL rolled a write back because of another, under a strict isolation level."""
    return _code(error) == "40001"


def is_refusal(error: BaseException) -> bool:
    """True if the server answered that it will not run a statement, so that nothing was written."""
    code = _code(error)
    is_class = isinstance(code, str) and code.startswith(_REFUSING_CLASSES)
    return is_class or code in _READ_ONLY or code in _DENIED


def may_be_encoding(error: BaseException) -> bool:
    """True if the cause may be a character that the database's encoding does not have."""
    return isinstance(error, UnicodeEncodeError) or _code(error) in _ENCODING


def message(error: BaseException) -> str:
    error = getattr(error, "orig", None) or error
    return str(_fields(error).get("M", error))


def _fields(error: BaseException) -> dict[str, str]:
    """pg8000 gives all the fields of the server's error, among them the row that failed."""
    return error.args[0] if error.args and isinstance(error.args[0], dict) else {}


def _code(error: BaseException) -> str | int | None:
    error = getattr(error, "orig", None) or error
    if fields := _fields(error):
        return fields.get("C")
    if error.args and isinstance(error.args[0], int):
        return error.args[0]
    return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
