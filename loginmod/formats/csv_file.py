"""Reading a table as a spreadsheet or a database client saves it."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from loginmod.model.errors import ConfigError

_SEPARATORS = ",;\t|"
#: A report may have a title and a date above its header.
_MAX_TITLE_ROWS = 10
#: Excel reads this first line, and some programs write it.
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t]*\n', re.IGNORECASE)
#: A last line of our own. It ends up inside a cell if that one is never closed.
_END = "\ufffe"


class Row(NamedTuple):
    line: int
    #: The cells without the spaces around them, by the lower-case names of their columns.
    cells: dict[str, str]


def read_rows(text: str, file: str, needed: Collection[str]) -> Iterator[Row]:
    """Yield the rows that are not blank. No error quotes a cell, which may be a secret."""
    if declared := _DECLARATION.match(text):
        text = "\n" + text[declared.end() :]
    for separator in declared[1] if declared else _SEPARATORS:
        rows = _cells(text, separator, file)
        if header := _header(rows, needed):
            break
    else:
        raise ConfigError(f"a header row must name the columns {' and '.join(needed)}", file, 1)
    line, names = header
    if repeated := [name for name in needed if names.count(name) > 1]:
        raise ConfigError(f"the column {repeated[0]} is there twice", file, line)
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise ConfigError("this row has more cells than the header", file, line)
        if cells[-1].endswith(_END):
            raise ConfigError("a quotation mark in this row is never closed", file, line)
        yield Row(line, dict.fromkeys(names, "") | dict(zip(names, cells, strict=False)))


def _header(
    rows: Iterator[tuple[int, list[str]]], needed: Collection[str]
) -> tuple[int, list[str]] | None:
    for line, cells in itertools.islice(rows, _MAX_TITLE_ROWS + 1):
        if set(needed) <= set(names := [cell.lower() for cell in cells]):
            return line, names
    return None


def _cells(text: str, separator: str, file: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line on which it starts. A quoted cell may have several lines."""
    lines = io.StringIO(f"{text}\n{_END}")
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if cells != [_END] and "".join(cells).strip(_SEPARATORS):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        message = "a cell in this row is too long, or its quotation mark is never closed"
        raise ConfigError(message, file, line) from None
