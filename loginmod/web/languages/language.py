"""One language that a site offers."""

import contextlib
import functools
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from markupsafe import Markup, escape

from loginmod.model.errors import ConfigError
from loginmod.model.phrases import phrase
from loginmod.web.languages import catalogues
from loginmod.web.languages.catalogues import PLACEHOLDER, Entry
from loginmod.web.languages.tags import with_parents

if TYPE_CHECKING:
    from babel import Locale

_DAY = 86400


class Language:
    """Of several entries for one text, the last wins. A text with none stays as it is."""

    def __init__(
        self, tag: str, entries: Iterable[Entry] = (), own: "Language | None" = None
    ) -> None:
        self.tag = str(tag)
        #: This language with only the site's own entries.
        self.own = own or self
        self._entries = {text: entry for entry in entries for text in entry.originals}
        with_gaps = [
            text
            for text, entry in self._entries.items()
            if PLACEHOLDER.search(text) and not entry.is_for_templates
        ]
        # The longest first, so that the most specific entry gets a text that fits several.
        self._patterns = [
            (PLACEHOLDER.split(text.replace("%%", "%")), self._entries[text])
            for text in sorted(with_gaps, key=len, reverse=True)
        ]

    @functools.cached_property
    def direction(self) -> str:
        return "ltr" if self.tag == "en" else str(self._locale.text_direction)

    @functools.cached_property
    def _locale(self) -> "Locale":
        from babel import Locale, UnknownLocaleError

        for tag in with_parents(self.tag):
            with contextlib.suppress(UnknownLocaleError, ValueError):
                return Locale.parse(tag, sep="-")
        return Locale("en")

    def gettext(self, text: str, /, **values: object) -> str:
        """Translate a text, and then fill in its placeholders."""
        entry = self._entries.get(text)
        return self._filled((entry and _form(entry, 1)) or text, values)

    def ngettext(self, one: str, many: str, number: int, /, **values: object) -> str:
        entry = self._entries.get(one)
        text = (entry and _form(entry, number)) or (one if number == 1 else many)
        return self._filled(text, values)

    def translate(self, text: object) -> str:
        """Translate a finished text, such as a module's prompt, with its placeholders filled in."""
        # A module's prompt may be a lazy translation of its own.
        text = text if isinstance(text, str) else str(text)
        if text not in self._entries:
            for parts, entry in self._patterns:
                if values := _values_in(text, parts):
                    form = _form(entry, _count_in(values))
                    return self._filled(form, values) if form else text
        return self.gettext(text)

    def relative_time(self, moment: float) -> str:
        """Return a text such as "5 minutes ago". Unlike a time of day, it needs no time zone."""
        from babel.dates import format_timedelta

        seconds = round(moment - time.time())
        if abs(seconds) < 60:
            return self.gettext(phrase("just now") if seconds <= 0 else phrase("within a minute"))
        if abs(seconds) < 2 * _DAY:
            return format_timedelta(seconds, threshold=1, add_direction=True, locale=self._locale)
        # "In 3 months" would be too vague for the end of a token, so no larger unit is reached.
        return format_timedelta(
            seconds, "day", threshold=10**9, add_direction=True, locale=self._locale
        )

    def _filled(self, text: str, values: Mapping[str, object]) -> str:
        if not values:
            return text
        # The result is HTML only if a template has passed some, such as a name in bold.
        is_html = any(isinstance(value, Markup) for value in values.values())
        as_text = escape if is_html else str
        # These marks keep a Latin name from reordering the right-to-left words around it.
        wrapped = "\u2068{}\u2069" if self.direction == "rtl" else "{}"
        parts = PLACEHOLDER.split(str(as_text(text)).replace("%%", "%"))
        parts[1::2] = [wrapped.format(as_text(values.get(name, ""))) for name in parts[1::2]]
        filled = "".join(parts)
        return Markup(filled) if is_html else filled  # noqa: S704 (each part has been escaped)


ENGLISH = Language("en")


def load(tags: Sequence[str], folder: Path | None) -> dict[str, Language]:
    """Return a site's languages. Its own catalogues, in `folder`, win over the built-in ones."""
    own, languages = catalogues.files_in(folder) if folder else {}, {}
    for tag in tags:
        parents = with_parents(tag)[::-1]
        files = [path for parent in parents for path in own.get(parent, ())]
        # A lone de_DE.po serves for de, unless de-DE is offered too.
        variants = [each for each in own if each.startswith(f"{tag}-") and each not in tags]
        files = files or (own[variants[0]] if len(variants) == 1 else [])
        entries = catalogues.built_in(parents[0])
        if not (entries or files or parents[0] == "en"):
            raise ConfigError(
                f"'languages' has {tag}, which is not built in; "
                f"put {tag}.po in a folder, and name that folder in 'translations'"
            )
        more = [entry for path in files for entry in catalogues.read(path, tag)]
        languages[tag] = Language(tag, [*entries, *more], Language(tag, more))
    return languages


@functools.cache
def built_in(language: str) -> Language:
    return Language(language, catalogues.built_in(language))


def _form(entry: Entry, count: int) -> str:
    index = entry.form_for(count) if len(entry.originals) > 1 else 0
    return entry.forms[index] if 0 <= index < len(entry.forms) else ""


def _count_in(values: Mapping[str, str]) -> int:
    candidates = [values.get("count", ""), *values.values()]
    return next((int(each) for each in candidates if each.isdecimal() and len(each) < 19), 1)


def _values_in(text: str, parts: Sequence[str]) -> dict[str, str] | None:
    """Return what fills each placeholder, or None if the text does not fit.

    `parts` alternates between literal text and the name of a placeholder. This takes one pass over
    the text, where a regular expression could backtrack for long.
    """
    first, *middle, last_name, last = parts
    if not (any(parts[::2]) and text.startswith(first) and text[len(first) :].endswith(last)):
        return None
    rest, values = text[len(first) : len(text) - len(last)], {}
    for name, literal in zip(middle[::2], middle[1::2], strict=True):
        if not literal or literal not in rest:
            return None
        values[name], _, rest = rest.partition(literal)
    return values | {last_name: rest}
