"""Reading the realms of a Karaf blueprint."""

import re
from pathlib import Path

from loginmod.formats.properties import parse_properties
from loginmod.formats.xml import Element
from loginmod.importer.java import JavaDomain, JavaModule
from loginmod.model.errors import ConfigError


def karaf_domains(root: Element) -> list[JavaDomain]:
    defaults = {
        each.attributes.get("name", ""): each.attributes.get("value", "")
        for element in root.walk()
        if element.name == "default-properties"
        for each in element.all("property")
    }
    configs = [
        each
        for each in root.walk()
        if each.name == "config" and "name" in each.attributes and each.all("module")
    ]
    # Of two realms with one name, Karaf uses the higher rank. Here the first keeps the name.
    configs.sort(key=_rank, reverse=True)
    return [
        JavaDomain(
            config.attributes["name"].strip(),
            config.line,
            [_module(element, defaults) for element in config.all("module")],
        )
        for config in configs
    ]


def _rank(config: Element) -> int:
    rank = config.attributes.get("rank", "").strip()
    return int(rank) if re.fullmatch("-?[0-9]{1,10}", rank) else 0


def _module(element: Element, defaults: dict[str, str]) -> JavaModule:
    code, flag = (
        element.attributes.get("className", ""),
        element.attributes.get("flags", "required"),
    )
    module = JavaModule.from_xml(code, flag, element.line)
    try:
        lines = list(parse_properties(element.text, Path()))
    except ConfigError as error:
        module.obstacle = f"its options cannot be read: {error.message}"
        return module
    written = element.text.split("\n")
    for line in lines:
        if not (line.value or re.search("[=:]", written[line.line - 1])):
            # It may be a password that slipped onto the next line, so it is not named.
            module.remarks.append(f"line {line.line} of its options has no = and is left out")
            continue
        value = re.sub(r"\$\[([^][]*)\]", r"${\1}", line.value)
        whole = re.fullmatch(r"\$\{([^{}]*)\}", value)
        if whole and whole[1] in defaults:
            value = _with_default(line.key, whole[1], defaults[whole[1]], module)
        module.set(line.key, value)
    return module


def _with_default(option: str, name: str, default: str, module: JavaModule) -> str:
    # The translation depends on switches, and a variable's default cannot hold braces.
    if not (option.startswith("encryption.") or re.search("^(true|false|)$|[{}%]", default)):
        return f"${{{name}:{default}}}"
    remark = "its switches and filters have the blueprint's defaults; check Karaf's own .cfg file"
    if remark not in module.remarks:
        module.remarks.append(remark)
    return default
