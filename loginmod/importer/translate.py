"""Translation of a whole Java configuration file into YAML."""

import re
from pathlib import Path

import attrs
import yaml

from loginmod.config.groups import MAX_MODULES
from loginmod.formats.fences import naming_fence
from loginmod.formats.text import MAX_FILE, decode, read_bytes
from loginmod.formats.xml import decode_xml
from loginmod.importer.jaas_file import parse_jaas
from loginmod.importer.java import JavaDomain, JavaModule, usable_name
from loginmod.importer.output import Json, OptionReader, Output, UntranslatableError, Verifier
from loginmod.importer.templates import resolve_tags
from loginmod.importer.translators import translator_of
from loginmod.importer.xml_file import parse_xml_file
from loginmod.model.errors import ConfigError
from loginmod.model.text import printable, suggest

MAX_DOMAINS, MAX_VALUE = 200, 10_000


@attrs.frozen
class Translation:
    yaml: str
    variables: dict[str, str]
    warnings: list[str]
    #: The names of the domains that have a module which could not be translated.
    untranslated: list[str]


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def translate(path: Path, only: str | None = None) -> Translation:
    output = Output(path.absolute().parent)
    domains, output.warnings = _read(path)
    for domain in _chosen(domains, only, str(path)):
        _add(domain, output, str(path))
    if not output.domains:
        reasons = "".join(f"; {warning}" for warning in output.warnings[:3])
        raise ConfigError(f"there are no login modules to import{reasons}", str(path))
    untranslated = [
        name
        for name, domain in output.domains.items()
        if any("untranslated" in entry for entry in domain["modules"])
    ]
    if 0 < len(untranslated) < len(output.domains):
        _switch_off(untranslated, output)
    sections = {"directories": output.directories, "domains": output.domains}
    text = _dump(sections)
    notes = [f"Imported from {printable(path.name)}.", *output.warnings]
    notes += [f"{name}: {meaning}" for name, meaning in _variables(text, output).items()]
    comments = "".join(f"# {note}\n" for note in notes).encode("ascii", "backslashreplace").decode()
    enabled = [
        each
        for section in sections.values()
        for each in section.values()
        if each.get("enabled", True)
    ]
    needed = _variables(_dump(enabled), output)
    return Translation(comments + text, needed, output.warnings, untranslated)


def _dump(document: object) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=10_000)


def _variables(text: str, output: Output) -> dict[str, str]:
    used = set(re.findall(r"\$\{(\w+)", text))
    return {name: meaning for name, meaning in output.variables.items() if name in used}


def _add(domain: JavaDomain, output: Output, file: str) -> None:
    name = usable_name(domain.name)
    if name in output.domains and domain.modules:
        raise ConfigError("an earlier domain has this name", file, domain.line)
    if len(domain.modules) > MAX_MODULES:
        obstacle = f"it is over the limit of {MAX_MODULES} modules"
        domain.modules = [JavaModule.untranslatable("the stack", domain.line, obstacle)]
    if entries := _stack(domain, name, output):
        output.domains[name] = {"modules": entries}
    else:
        why = domain.left_out or "it has no login modules for users"
        output.warnings.append(printable(f"line {domain.line}: {name} is left out: {why}"))


def _switch_off(names: list[str], output: Output) -> None:
    """Disable these domains, and the directories that only they use, so that the others load."""
    for name in names:
        output.domains[name] = {"enabled": False} | output.domains[name]
        output.warnings.append(
            printable(f"{name} has `enabled: false`, so that the other domains load")
        )
    enabled = {name: domain for name, domain in output.domains.items() if name not in names}
    if len(enabled) == 1:
        output.warnings.append(printable(f"a login that names no domain now uses {min(enabled)}"))
    entries = [entry for domain in enabled.values() for entry in domain["modules"]]
    used = {entry.get("options", {}).get("directory") for entry in entries}
    for name in output.directories.keys() - used:
        output.directories[name] = {"enabled": False} | output.directories[name]


def _read(path: Path) -> tuple[list[JavaDomain], list[str]]:
    """Return the file's domains, and warnings about its template tags."""
    data, file = read_bytes(path, MAX_FILE), str(path)
    text = decode(data, file, keep_bad_bytes=True)
    try:
        plain, warnings = resolve_tags(text, file)
        if not plain.lstrip().startswith("<"):
            return parse_jaas(plain, file), warnings
        plain, warnings = resolve_tags(decode_xml(data, file), file)
        return parse_xml_file(plain, file), warnings
    except ConfigError as error:
        raise naming_fence(error, text) from None


def _chosen(domains: list[JavaDomain], only: str | None, file: str) -> list[JavaDomain]:
    chosen = [domain for domain in domains if only in (None, domain.name)]
    if only and not chosen:
        raise ConfigError(
            f"unknown domain {only!r}{suggest(only, (d.name for d in domains))}", file
        )
    if len(chosen) > MAX_DOMAINS:
        raise ConfigError(f"over the limit of {MAX_DOMAINS} domains; choose one with -d", file)
    return chosen


def _stack(domain: JavaDomain, name: str, output: Output) -> list[Json]:
    entries: list[Json] = []
    earlier: list[Verifier] = []
    for module in domain.modules:
        source = OptionReader(module, output, name, earlier, domain.modules)
        warnings = len(output.warnings)
        try:
            entries += _translated(source)
        except UntranslatableError as error:
            del output.warnings[warnings:]
            entries.append(source.untranslated(str(error)))
            # Assume that the module which the user writes in its place may verify a user.
            earlier.append(Verifier(source.flag))
    return entries


def _translated(source: OptionReader) -> list[Json]:
    module = source.module
    translator = translator_of(module.code)
    if module.obstacle or translator is None:
        raise UntranslatableError(module.obstacle or "this class is not known")
    if any(len(value) > MAX_VALUE for value in module.options.values()):
        raise UntranslatableError(f"a value is over the limit of {MAX_VALUE:,} characters")
    entries = translator(source)
    for remark in module.remarks:
        source.warn(remark)
    for option in source.unread:
        source.warn(f"{option} is left out: it is not among the options known for this module")
    return entries
