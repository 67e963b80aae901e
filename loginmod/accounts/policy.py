"""The rules for passwords that users choose, after NIST SP 800-63B."""

import importlib.util
import re
import unicodedata
from collections.abc import Iterator

import attrs

from loginmod.model.errors import ConfigError, PasswordRefusedError
from loginmod.model.identity import Identity
from loginmod.model.phrases import phrase
from loginmod.model.process import Lock
from loginmod.model.text import MAX_PASSWORD, fault

MISMATCH = phrase("The two passwords do not match.")
#: Shorter names and words turn up by chance in too many good passwords.
_SHORTEST_WORD = 4
#: zxcvbn's time grows steeply with the length, so it sees only this many characters.
_MAX_RATED = 64
#: A password is too easy if zxcvbn would find it in fewer than ten to this power guesses.
_GUESSES_LOG10 = 10
_NAME_ATTRIBUTES = ("display_name", "name", "given_name", "family_name")
_MAIL_ATTRIBUTES = ("mail", "email")
# zxcvbn writes to a global dict in every call.
_rating = Lock()


@attrs.frozen(kw_only=True)
class PolicyOptions:
    """The `password_policy` section."""

    min_length: int = attrs.field(
        default=15, validator=[attrs.validators.ge(8), attrs.validators.le(64)]
    )
    words: tuple[str, ...] = attrs.field(default=())

    @words.validator
    def _long_enough(self, _: object, words: tuple[str, ...]) -> None:
        if any(len(_letters(word)) < _SHORTEST_WORD for word in words):
            raise ValueError(f"each of 'words' needs {_SHORTEST_WORD} letters or digits, or more")


@attrs.frozen(kw_only=True)
class PasswordPolicy:
    """The rules for new passwords. Give an option this type to receive the configuration's."""

    min_length: int = PolicyOptions().min_length
    """The least number of characters."""
    words: tuple[str, ...] = ()
    """The site's own words, which a password must not contain."""

    def require_word_lists(self) -> None:
        """Raise `ConfigError` if the library that `check` needs is not installed."""
        if not importlib.util.find_spec("zxcvbn"):
            raise ConfigError("this needs the 'passwords' extra: install loginmod[passwords]")

    def check(
        self, password: str, user: Identity, *, old: str | None = None, repeated: str | None = None
    ) -> None:
        """Raise `PasswordRefusedError` if the user may not choose this password. It tells them why.

        If given, the password must differ from `old`, and must equal `repeated`.
        """
        if repeated is not None and repeated != password:
            raise PasswordRefusedError(MISMATCH)
        if isinstance(password, str) and len(password) < self.min_length:
            raise PasswordRefusedError(
                phrase("Use at least %(count)s characters.", count=self.min_length)
            )
        if isinstance(password, str) and len(password) > MAX_PASSWORD:
            raise PasswordRefusedError(
                phrase("The password is longer than %(count)s characters.", count=MAX_PASSWORD)
            )
        if fault(password, MAX_PASSWORD):
            raise PasswordRefusedError(phrase("The password is not text, or holds a NUL."))
        if password == old:
            raise PasswordRefusedError(phrase("The new password must differ from the old one."))
        letters = _letters(password)
        for word in map(_letters, [*self.words, *_words_of(user)]):
            if len(word) >= _SHORTEST_WORD and word in letters:
                raise PasswordRefusedError(
                    phrase("Leave out your own name and the name of this site.")
                )
        self.require_word_lists()
        if _is_easy(password):
            raise PasswordRefusedError(
                phrase(
                    "That password is too common or too easy to guess. Try a few unrelated words."
                )
            )


class ConfiguredPolicy(PasswordPolicy):
    """The policy of a `password_policy` section, which operators' passwords must meet too."""


def _letters(text: str) -> str:
    """Return the letters and digits, without case or accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def _words_of(user: Identity) -> Iterator[str]:
    names = [user.user_id]
    for attribute in (*_NAME_ATTRIBUTES, *_MAIL_ATTRIBUTES):
        names += user.attributes.get(attribute, ())
    for name in names:
        before_domain = name.partition("@")[0]
        yield before_domain
        yield from re.split(r"[\W_]+", before_domain)


def _is_easy(password: str) -> bool:
    # Imported here, since the word lists are an extra and take time to load.
    from zxcvbn import zxcvbn

    rated = unicodedata.normalize("NFKC", password)[:_MAX_RATED]
    with _rating:
        guesses_log10: float = zxcvbn(rated)["guesses_log10"]
    # zxcvbn allows at most ten guesses for each character, so even a random password that is
    # short could miss the full bar.
    return guesses_log10 < min(_GUESSES_LOG10, len(password) - 2)
