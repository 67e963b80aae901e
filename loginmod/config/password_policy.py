"""Reading the `password_policy` section."""

import re

from loginmod.accounts.policy import ConfiguredPolicy, PasswordPolicy, PolicyOptions
from loginmod.config.plugins import is_enabled
from loginmod.formats.convert import Converter
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node


def read_policy(root: Node, converter: Converter) -> PasswordPolicy:
    """Return the configured policy, or else the default one."""
    sections, options = root.fields(), PolicyOptions()
    if own := sections.get("password_policy"):
        require_extra("passwords", own, "zxcvbn")
        options = converter.build(PolicyOptions, own)
    web = sections.get("web")
    site_words = _site_words(web) if web and is_enabled(web, converter) else []
    kind = PasswordPolicy if own is None else ConfiguredPolicy
    return kind(min_length=options.min_length, words=(*options.words, *site_words))


def _site_words(web: Node) -> list[str]:
    """Return the words of the site's title, and of its host name but for the last label."""
    texts = {
        key: node.text() for key, node in web.fields().items() if key in ("title", "public_url")
    }
    words = texts.get("title", "").split()
    if host := re.search(r"//([^/:]+)", texts.get("public_url", "")):
        words += host[1].split(".")[:-1]
    return words
