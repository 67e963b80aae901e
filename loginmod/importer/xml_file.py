"""A parser for the XML files of JBoss, WildFly and Karaf, whole or in part."""

import re
from collections import Counter

from loginmod.formats.xml import Element, parse_xml
from loginmod.importer.java import JavaDomain, usable_name
from loginmod.importer.jboss_file import jboss_domains
from loginmod.importer.karaf_file import karaf_domains
from loginmod.model.errors import ConfigError

_WRAPPER = "<all>"


def parse_xml_file(text: str, file: str) -> list[JavaDomain]:
    root = _parse(text, file)
    return _named_apart(jboss_domains(root) + karaf_domains(root))


def _named_apart(domains: list[JavaDomain]) -> list[JavaDomain]:
    """Number the domains that repeat a name, as the profiles of a `domain.xml` do."""
    taken: set[str] = set()
    repeats: Counter[str] = Counter()
    for domain in domains:
        wanted = name = usable_name(domain.name)
        while name in taken:
            repeats[wanted[:56]] += 1
            name = f"{wanted[:56]}-{repeats[wanted[:56]] + 1}"
        taken.add(name)
        if name != wanted:
            domain.name = name
            if domain.modules:
                domain.modules[0].remarks.append(f"its domain repeats a name, so it is {name}")
    return domains


def _parse(text: str, file: str) -> Element:
    # Replace the XML declaration with spaces, so that line and column numbers stay correct.
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: re.sub(".", " ", found[0]), text)
    if "<!DOCTYPE" in text:
        return parse_xml(text, file)
    try:
        # Wrap the text, because a fragment may have several elements and no root.
        return parse_xml(f"{_WRAPPER}{text}</all>", file)
    except ConfigError as error:
        column = (error.column or 1) - (len(_WRAPPER) if error.line == 1 else 0)
        raise ConfigError(error.message, file, error.line, column) from None
