"""Translating loginmod's texts into the language that Django has chosen for the request."""

import importlib.util

from django.utils import translation

from loginmod.web.languages import language


def translated(text: str) -> str:
    tag = (translation.get_language() or "en").partition("-")[0]
    # An installation from before the catalogues may lack Babel, and then stays in English.
    if tag == "en" or not (tag.isalpha() and importlib.util.find_spec("babel")):
        return text
    return language.built_in(tag).translate(text)
