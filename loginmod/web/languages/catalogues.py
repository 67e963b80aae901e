"""Finding and reading gettext catalogues."""

import functools
import gettext
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from loginmod.formats.text import read_text
from loginmod.model.errors import ConfigError
from loginmod.web.languages.tags import LanguageTag

PLACEHOLDER = re.compile(r"%\((\w+)\)[sd]")
_LINE = re.compile(r'((msgctxt|msgid|msgid_plural|msgstr(\[\d\])?)\s+)?"([^"\\]|\\.)*"')
_LONE_PERCENT = re.compile(r"(%%|%\()|%")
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


@functools.cache
def _texts_of_templates() -> frozenset[str]:
    """Return the built-in texts that only templates use, which a site's entry need not mention."""
    from babel.messages.pofile import read_po

    messages = read_po(io.StringIO(read_text(_BUILT_IN / "loginmod.pot")))
    return frozenset(_as_tuple(each.id)[0] for each in messages if _are_templates(each.locations))


def _are_templates(locations: Sequence[tuple[str, int | None]]) -> bool:
    return bool(locations) and all(file.endswith(".html") for file, _ in locations)


def files_in(folder: Path) -> dict[str, list[Path]]:
    """Return a site's catalogues by language, from `de.po` and from `de/LC_MESSAGES/*.po`."""
    if not folder.is_dir():
        raise ConfigError("there is no such folder", str(folder))
    found: dict[str, list[Path]] = {}
    for path in sorted([*folder.glob("*.[pP][oO]"), *folder.glob("*/*/*.[pP][oO]")]):
        if path.name.startswith("."):
            continue
        name = path.stem if path.parent == folder else path.parent.parent.name
        try:
            found.setdefault(LanguageTag.parse(name), []).append(path)
        except ValueError:
            # An application's own folder of catalogues may have names such as sr@latin.
            if path.parent == folder:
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
        raise ConfigError(
            f"the header's charset or Plural-Forms is not valid: {error}", str(path)
        ) from None
    try:
        form_for = gettext.c2py(catalogue.plural_expr)
        for count in range(200):
            form_for(count)
    except (ValueError, ArithmeticError):
        raise ConfigError("the header's Plural-Forms is not valid", str(path)) from None
    entries = []
    for message in catalogue:
        originals, forms = _as_tuple(message.id), _as_tuple(message.string or "")
        # No text here is looked up with a context, so such an entry is another program's.
        if not (originals[0] and any(forms)) or message.fuzzy or message.context:
            continue
        # So is one with a placeholder such as %(price).2f.
        if "%(" in PLACEHOLDER.sub("", " ".join(originals)):
            continue
        if known := PLACEHOLDER.findall(" ".join(originals)):
            # Jinja's `trans` fills a text with Python's %, which would fail on "100 %".
            forms = tuple(_LONE_PERCENT.sub(lambda found: found[1] or "%%", each) for each in forms)
        for name, kind in re.findall(r"%\((\w*)\)?([sd]?)", " ".join(forms)):
            if not (kind and name in known):
                problem = f"the translation has %({name}){kind}, which the original lacks"
                raise ConfigError(problem, str(path), message.lineno)
        is_for_templates = (
            _are_templates(message.locations) or originals[0] in _texts_of_templates()
        )
        entries.append(Entry(originals, forms, form_for, is_for_templates))
    return tuple(entries)


def _checked_lines(path: Path) -> str:
    """Babel takes a string without its quotes, and silently cuts off its ends."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    for number, line in enumerate(lines, 1):
        if line and not (line.startswith("#") or _LINE.fullmatch(line)):
            problem = 'expected a line such as msgstr "Text", with \\" for a quote inside the text'
            raise ConfigError(problem, str(path), number)
    # Babel refuses a date in any form but its own, and the dates are not needed.
    return "\n".join('""' if re.match(r'"POT?-\w+-Date:', line) else line for line in lines)


def _as_tuple(texts: str | tuple[str, ...] | list[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)
