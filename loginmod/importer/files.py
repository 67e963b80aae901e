"""Directories over Java's properties files, with warnings about what those files hold."""

from pathlib import Path

from loginmod.directories import hashes
from loginmod.directories.file import formats
from loginmod.directories.file.directory import FileDirectory
from loginmod.directories.file.watched import MAX_FILE
from loginmod.formats.text import read_commented
from loginmod.importer.output import Json, OptionReader, UntranslatableError, readable
from loginmod.model.errors import ConfigError
from loginmod.model.text import fold


def file_directory(source: OptionReader, stored_as: str, **options: object) -> Json:
    """Return the options of a file directory. `stored_as` is its `password_format`."""
    given: Json = {**options, "password_format": stored_as}
    if given["format"] != "wildfly":
        given["encoding"] = "latin-1"
    paths = {name: readable(given.get(name, "")) for name in ("path", "groups_path")}
    if paths["path"]:
        present: Json = given | paths
        try:
            _warn_of_content(source, FileDirectory.Options(java_exact=True, **present))
        except ConfigError as error:
            raise UntranslatableError(str(error)) from None
    return {"type": "file", **given}


def _warn_of_content(source: OptionReader, options: FileDirectory.Options) -> None:
    def read(path: Path) -> formats.File:
        return options.file(read_commented(path, MAX_FILE, options.encoding), path)

    # Each kind of problem is reported once, at its first line.
    problems: dict[str, str] = {}
    names = set()
    for account in formats.USERS[options.format](read(options.path)):
        place = f"{options.path.name}:{account.line}"
        if fold(account.user_id) in names:
            problems.setdefault("users whose names differ only in letter case are refused", place)
        names.add(fold(account.user_id))
        if cause := hashes.why_unusable(account.password_hash, options.password_format):
            problems.setdefault(f"no password can match: {cause}", place)
    if path := options.groups_path:
        for user, role, line in formats.GROUPS[options.format](read(path)):
            if (user, role) != (user.strip(), role.strip()):
                problem = "as in Java, a space beside a comma is part of the name"
                if source.earlier:
                    problem += "; a stacked module leaves such a role out"
                problems.setdefault(problem, f"{path.name}:{line}")
    for problem, place in problems.items():
        source.warn(f"{place}: {problem}")
