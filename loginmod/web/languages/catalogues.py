"""Finding and reading gettext catalogues."""

import functools
import gettext
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from loginmod.formats.text import read_text
from loginmod.model.errors import ConfigError
from loginmod.web.languages.tags import LanguageTag

PLACEHOLDER = re.compile(r"%\((\w+)\)[sd]")
_LINE = re.compile(r'((msgctxt|msgid|msgid_plural|msgstr(\[\d\])?)\s+)?"([^"\\]|\\.)*"')
_BUILT_IN = Path(__file__).parent


class Entry(NamedTuple):
    """One translated text."""

    #: The English singular, and the plural if there is one.
    originals: tuple[str, ...]
    forms: tuple[str, ...]
    #: Gives the index in `forms` for a count.
    form_for: Callable[[int], int]
    #: True if only templates use the text. They fill in its placeholders after translating it.
    is_for_templates: bool


@functools.cache
def built_in(language: str) -> tuple[Entry, ...]:
    path = _BUILT_IN / f"{language}.po"
    return read(path, language) if path.is_file() else ()


def files_in(folder: Path) -> dict[str, list[Path]]:
    """Return a site's catalogues by language, from `de.po` and from `de/LC_MESSAGES/*.po`."""
    if not folder.is_dir():
        raise ConfigError("there is no such folder", str(folder))
    found: dict[str, list[Path]] = {}
    for path in sorted([*folder.glob("*.[pP][oO]"), *folder.glob("*/*/*.[pP][oO]")]):
        name = path.stem if path.parent == folder else path.parent.parent.name
        if name.startswith(".") or path.name.startswith("."):
            continue
        try:
            found.setdefault(LanguageTag.parse(name), []).append(path)
        except ValueError:
            message = "name a catalogue after its language, as in de.po or pt-BR.po"
            raise ConfigError(message, str(path)) from None
    return found


def read(path: Path, language: str) -> tuple[Entry, ...]:
    """Return the file's entries, apart from those that are empty or marked as fuzzy."""
    # Imported here, so that a site in English does not load Babel.
    from babel.messages.pofile import PoFileError, read_po

    text = io.StringIO(_checked_lines(path))
    try:
        catalogue = read_po(text, locale=language.partition("-")[0], abort_invalid=True)
    except PoFileError as error:
        cause = str(error).rpartition(" on ")[0]
        raise ConfigError(
            f"not a gettext catalogue: {cause}", str(path), error.lineno + 1
        ) from None
    except (ValueError, LookupError) as error:
        raise ConfigError(f"the catalogue's header is not valid: {error}", str(path)) from None
    try:
        form_for = gettext.c2py(catalogue.plural_expr)
        for count in range(200):
            form_for(count)
    except (ValueError, ArithmeticError):
        raise ConfigError("the header's Plural-Forms is not valid", str(path)) from None
    entries = []
    for message in catalogue:
        originals, forms = _as_tuple(message.id), _as_tuple(message.string or "")
        if not (originals[0] and any(forms)) or message.fuzzy:
            continue
        known = PLACEHOLDER.findall(" ".join(originals))
        for name in PLACEHOLDER.findall(" ".join(forms)):
            if name not in known:
                problem = f"the translation has %({name})s, which the original lacks"
                raise ConfigError(problem, str(path), message.lineno)
        files = [file for file, _ in message.locations]
        is_for_templates = bool(files) and all(file.endswith(".html") for file in files)
        entries.append(Entry(originals, forms, form_for, is_for_templates))
    return tuple(entries)


def _checked_lines(path: Path) -> str:
    """Babel takes a string without its quotes, and silently cuts off its ends."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    for number, line in enumerate(lines, 1):
        if line and not (line.startswith("#") or _LINE.fullmatch(line)):
            problem = 'expected a line such as msgstr "Text", with \\" for a quote inside the text'
            raise ConfigError(problem, str(path), number)
    return "\n".join(lines)


def _as_tuple(texts: str | tuple[str, ...] | list[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)
