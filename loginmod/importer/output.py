"""The configuration being built, and the options of the Java module being translated."""

import os
import re
from pathlib import Path
from typing import Any

import attrs

from loginmod.directories.ldap.options import LdapOptions
from loginmod.engine.flags import RULES, Flag
from loginmod.formats.convert import Converter
from loginmod.formats.mapping import from_mapping
from loginmod.formats.properties import split_list
from loginmod.importer.java import JavaModule
from loginmod.importer.templates import resolve_markers
from loginmod.model.errors import ConfigError
from loginmod.model.text import printable

Json = dict[str, Any]

_CONFIG_FOLDER = re.compile(r"\$\{(JBOSS_(?:SERVER|DOMAIN)_CONFIG_DIR)\}/(.+)")
_PROPERTY = re.compile(r"[$#]\{([^{}]*)\}")


def readable(path: str) -> Path | None:
    """Return the file that a result of `OptionReader.file` names, if it is on this machine."""
    path = re.sub(r"^\$\{\w+:-([^}]*)\}", r"\1", path)
    return Path(path) if os.path.isabs(path) and os.path.isfile(path) else None


class UntranslatableError(Exception):
    """A module cannot be translated. The message says why, and never quotes an option's value."""


@attrs.define
class Output:
    #: The folder of the Java file.
    base: Path
    directories: Json = attrs.Factory(dict)
    domains: Json = attrs.Factory(dict)
    #: A description of what each environment variable must hold, by the variable's name.
    variables: dict[str, str] = attrs.Factory(dict)
    warnings: list[str] = attrs.Factory(list)

    def variable(self, wanted: str, meaning: str) -> str:
        """Return a variable name based on `wanted`, numbered if it is in use for something else."""
        stem = re.sub(r"^(?=\d|$)", "_", re.sub(r"[^A-Za-z0-9_]+", "_", wanted))
        name, number = stem, 1
        while self.variables.setdefault(name, printable(meaning)) != printable(meaning):
            number += 1
            name = f"{stem}_{number}"
        return name

    def directory(self, wanted: str, options: Json) -> str:
        """Add a directory and return its name.

        A directory with the same name and options is reused, so that a password is checked against
        it only once.
        """
        name, number = wanted, 1
        while self.directories.setdefault(name, options) != options:
            number += 1
            name = f"{wanted}-{number}"
        return name


@attrs.define
class Verifier:
    """An earlier module of the stack that checks a password."""

    flag: Flag
    #: True if it leaves the name and password in shared state, which JBoss takes as proof of login.
    shares: bool = False
    portal: bool = False

    @property
    def certain(self) -> bool:
        return self.shares and RULES[self.flag].failure_refuses


def _check_ldap(options: Json, base: Path) -> None:
    """Refuse options that would fail to load, and so keep every other domain from loading."""
    known = {name: value for name, value in options.items() if name != "type"}
    if "bind_password" in known:
        known["bind_password"] = "set later"
    # The URLs are often variables, and `Ldap` has checked those that are not.
    known |= {"urls": ["ldap://localhost"], "tls": "none"}
    if "${" not in str(known):
        try:
            Converter(base).build(LdapOptions, from_mapping(known))
        except ConfigError as error:
            raise UntranslatableError(error.message) from None


class OptionReader:
    """Reads a Java module's options in our syntax, and tracks which have not been read."""

    def __init__(
        self,
        module: JavaModule,
        output: Output,
        domain: str,
        earlier: list[Verifier],
        stack: list[JavaModule],
    ) -> None:
        self.flag = Flag(module.flag)
        self.others = [other for other in stack if other is not module]
        self.is_last = module is stack[-1]
        self.module, self.output, self.domain, self.earlier = module, output, domain, earlier
        self.unread = dict.fromkeys(module.options)

    def warn(self, text: str) -> None:
        self.output.warnings.append(printable(f"line {self.module.line}: {text}"))

    def leave_out(self, why: str) -> list[Json]:
        """Translate the module as nothing, and say so."""
        self.unread.clear()
        self.warn(f"{self.module.code} is left out: {why}")
        return []

    @property
    def must_pass(self) -> bool:
        return RULES[self.flag].failure_refuses

    def refuse_early_end(self) -> None:
        """Refuse a sufficient module that checks no password, unless it is the last.

        It ends Java's stack. Ours would go on, and the later modules would give their roles.
        """
        if RULES[self.flag].pass_stops and not self.is_last:
            raise UntranslatableError(
                "it is sufficient and needs no password, so Java never runs the modules after it"
            )

    def is_variable(self, name: str) -> bool:
        return "${" in self.text(name)

    def has(self, name: str) -> bool:
        return bool(self.module.options.get(name, "").strip())

    def text(self, name: str, default: str = "") -> str:
        """Return the option's value, with Java's properties replaced by variables."""
        self.ignore(name)
        raw = resolve_markers(self.module.options.get(name, "").strip())
        if "${" in _PROPERTY.sub("", raw) or re.search(r"\$\{[^{}]*\{", raw):
            raise UntranslatableError(f"{name} has an expression that is nested or not closed")
        return _PROPERTY.sub(self._reference, raw) or default

    def needed(self, name: str) -> str:
        if not (value := self.text(name)):
            raise UntranslatableError(f"{name} is missing")
        return value

    def word(self, name: str, default: str = "") -> str:
        """Return, in lower case, a value that the translation depends on. Refuse a property."""
        if "${" in (value := self.text(name, default)):
            raise UntranslatableError(f"the translation depends on {name}, which is a property")
        return value.lower()

    def switch(self, name: str, default: bool = False) -> bool:
        return self.word(name, str(default)) == "true"

    def secret(self, name: str) -> str:
        """Return a variable to use for a secret. Neither its value nor any default is copied."""
        self.ignore(name)
        whole = re.fullmatch(
            r"\$\{(?!VAULT::|ENC::)([\w.-]+)(:[^{}]*)?\}", self.module.options.get(name, "").strip()
        )
        if whole:
            return f"${{{self._variable_for(whole[1])}}}"
        return self.new_variable(name, f"the {name} of the module at line {self.module.line}")

    def new_variable(self, name: str, meaning: str) -> str:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.rpartition(".")[2])
        return f"${{{self.output.variable(f'{self.domain}_{words}'.upper(), meaning)}}}"

    def file(self, name: str, default: str = "", folder: str = "") -> str:
        location = self.text(name, default) if default else self.needed(name)
        path = re.sub(r"^file:(//(?=/))?", "", location)
        path = path if path.startswith("${") else os.path.join(folder, path)
        # A server's own file is in its configuration folder, so the other files may be beside it.
        if (inside := _CONFIG_FOLDER.fullmatch(path)) and os.path.isfile(
            self.output.base / inside[2]
        ):
            return f"${{{inside[1]}:-{self.output.base}}}/{inside[2]}"
        if path.startswith("${"):
            return path
        if os.path.isfile(found := self.output.base / path):
            return str(found)
        self.warn(f"{path} was not found; a relative path starts from the YAML's folder")
        return path

    def ignore(self, *names: str) -> None:
        """Mark options as read without translating them, as they do not affect who can log in."""
        for name in names:
            self.unread.pop(name, None)

    def drop(self, name: str, consequence: str) -> None:
        """Leave out an option, and warn if it is set. Omitting it must not grant more access."""
        self.ignore(name)
        if self._in_use(name):
            self.warn(f"{name} is left out: {consequence}")

    def refuse(self, *names: str) -> None:
        self.ignore(*names)
        for name in names:
            if self._in_use(name):
                raise UntranslatableError(f"{name} has no counterpart here")

    def directory(self, options: Json) -> str:
        """Add a directory that answers as Java does, and return its name."""
        options = options | {"java_exact": True}
        if options["type"] == "ldap":
            _check_ldap(options, self.output.base)
        if options.keys() & {"groups_path", "groups_query"}:
            # In Java, /admin/readonly is just a role's name, and does not grant the role admin.
            options["group_paths"] = False
        return self.output.directory(f"{self.domain[:50]}-{options['type']}", options)

    def password(self, directory: Json, *, shares: bool = False, **options: object) -> list[Json]:
        """Return the usual translation: a `password` module that uses this directory."""
        self.earlier.append(Verifier(self.flag, shares))
        return [self.entry("password", directory=self.directory(directory), **options)]

    def stores_password(self) -> bool:
        """True if `storePass` and `clearPass` leave the password in Java's shared state."""
        stores, clears = self.switch("storePass"), self.switch("clearPass")
        return stores and not clears

    def warn_if_java_skips(self) -> None:
        """Warn that the Java module answers "ignore me" where ours refuses, if that can matter."""
        if self.must_pass and self.others:
            self.warn("Java skips this module for a user whom it cannot verify; here it refuses")

    def groups(self, roles: str) -> list[str]:
        """Return a group for each role in a comma-separated list."""
        names = split_list(roles)
        if any(re.search(r"[/:]", re.sub(r"\$\{.*?\}", "", name)) for name in names):
            raise UntranslatableError("a role that it gives has a / or : in its name")
        return names

    def entry(self, module: str, **options: object) -> Json:
        given = {name: value for name, value in options.items() if value}
        return {"module": module, "flag": self.module.flag} | ({"options": given} if given else {})

    def untranslated(self, why: str) -> Json:
        """Return a placeholder entry that fails to load. It omits values, which may be secret."""
        self.warn(f"{self.module.code} is not translated, so its domain will not load: {why}")
        options = dict.fromkeys(self.module.options, f"see line {self.module.line}")
        return {"untranslated": why} | self.entry(self.module.code) | {"options": options}

    def _in_use(self, name: str) -> bool:
        return self.has(name) and self.module.options[name].strip().lower() != "false"

    def _reference(self, found: re.Match[str]) -> str:
        if found[1] in ("/", ":"):
            return found[1]
        names, has_default, default = found[1].partition(":")
        if "," in names:
            self.warn("of a list of properties, only the first becomes a variable")
        name = self._variable_for(names.split(",")[0].strip())
        return f"${{{name}:-{default}}}" if has_default else f"${{{name}}}"

    def _variable_for(self, name: str) -> str:
        if name.startswith("env."):
            return self.output.variable(name[4:], "as before")
        return self.output.variable(name.upper(), f"the Java property {name}")
