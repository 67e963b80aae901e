"""Which database holds a table of second factors or tokens."""

from collections.abc import Collection, Mapping

from loginmod.contracts.directory import Directory
from loginmod.database.url import DatabaseUrl
from loginmod.directories.sql.directory import SqlDirectory


def database_for(
    what: str, url: DatabaseUrl | None, directory: Directory | None, directories: Collection[str]
) -> DatabaseUrl:
    """Return `url`, or else the database of a directory that has loginmod's own schema.

    That is `directory` or, without one, the only such directory that is configured.
    """
    configured = directories.values() if isinstance(directories, Mapping) else ()
    candidates = [directory] if directory else configured
    own = [each for each in candidates if isinstance(each, SqlDirectory) and each.manageable]
    if url is None and len(own) == 1:
        url = own[0].options.url
    if url is None or url.in_memory:
        raise ValueError(f"'url' must name a durable database for the {what}")
    return url
