"""Rewriting of JDBC queries, so that they return the columns that our SQL directory expects."""

import re

from loginmod.importer.output import OptionReader, UntranslatableError

#: Text, variables and comments, in which nothing is a keyword or a parameter.
_HIDDEN = re.compile(r"""'[^']*'|\$\{[^}]*\}|--[^\n]*|/\*.*?(?:\*/|\Z)""", re.DOTALL)
_AGGREGATE = re.compile(r"(?i)\b(min|max|count|sum|\w+_agg|group_concat)\s*\(")
_CIPHER = re.compile(r"(?i)(crypt\w*|hmac)\s*\(")
_COLUMN = r"""[\w.`"]++"""
#: A whole condition that compares one column with the name.
_COMPARED = re.compile(
    rf"(?i)(?P<whole>{_COLUMN}|(?:lower|upper)\({_COLUMN}\))\s*=\s*:username"
    rf"|(?:lower|upper)\((?P<inner>{_COLUMN})\)\s*=\s*(?:lower|upper)\(:username\)"
)


def data_source(source: OptionReader, jndi_name: str) -> str:
    if re.search(r"(?i)@|password|pwd=|(?<!osgi:)\bjdbc:", jndi_name):
        # A JDBC URL may hold a password.
        meaning = f"an SQLAlchemy URL for the data source at line {source.module.line}"
        return source.new_variable("dbUrl", meaning)
    word = re.split("[/:=]", jndi_name.rstrip("})"))[-1].upper()
    meaning = f"an SQLAlchemy URL for the data source {jndi_name}"
    return f"${{{source.output.variable(f'{word}_DB_URL', meaning)}}}"


def password_query(source: OptionReader, option: str, default: str = "", column: int = 1) -> str:
    """Rewrite a query for the hash, so that it selects the user id first."""
    sql = _query(source, option, default, "username")
    start, columns, rest = _named_columns(sql, option, column)
    # Java reads the first row. A join repeats it, and we refuse a name that has two rows.
    is_join = re.search(r"(?i)\bjoin\b|,", re.split(r"(?i)\bwhere\b", _masked(rest))[0])
    if is_join and not re.search(r"(?i)\border\s+by\b", _masked(rest)):
        start = "SELECT DISTINCT"
    stored = columns[column - 1]
    # SQL allows no plain column beside an aggregate.
    user_id = ":username" if _AGGREGATE.search(stored) else _user_id(rest)
    return f"{start} {user_id}, {stored} {rest}"


def _user_id(rest: str) -> str:
    """Return the column that certainly holds the name, or else the name as it was typed.

    The column is better, since a database may match a name in any letter case.
    """
    masked = _masked(rest)
    where = re.search(r"(?i)\bwhere\b(.*)", masked)
    if where is None or re.search(r"(?i)\b(select|or|xor|group|case|between)\b", masked):
        return ":username"
    depth = 0
    for condition in re.split(r"(?i)\band\b|\border\s+by\b.*|\blimit\b.*", where[1]):
        if depth == 0 and (compared := _COMPARED.fullmatch(condition.strip())):
            return compared["whole"] or compared["inner"]
        depth += condition.count("(") - condition.count(")")
    return ":username"


def groups_query(
    source: OptionReader, option: str, default: str = "", column: int | None = None
) -> str:
    """Return a query for roles, with all its columns or with only the one that is given."""
    sql = _query(source, option, default, "user_id")
    if column is None:
        return sql
    start, columns, rest = _named_columns(sql, option, column)
    return f"{start} {columns[column - 1]} {rest}"


def _named_columns(sql: str, option: str, wanted: int) -> tuple[str, list[str], str]:
    parts = _select(sql)
    if parts is None or any(column.endswith("*") for column in parts[1][:wanted]):
        raise UntranslatableError(f"{option} is not one SELECT of named columns")
    _, columns, rest = parts
    if not (0 < wanted <= len(columns) and columns[wanted - 1]):
        raise UntranslatableError(f"{option} has no column {wanted}")
    if re.match(r"(?i)(top|first|all|on|sql_\w+)\s+(?!as\b)[\w(]|(top|on)\(", columns[0]):
        raise UntranslatableError(f"{option} has a keyword before its first column")
    if _sorts_by_select_list(columns[: wanted - 1] + columns[wanted:], rest):
        raise UntranslatableError(f"{option} sorts or groups by a column's number or alias")
    return parts


def _sorts_by_select_list(dropped: list[str], rest: str) -> bool:
    """True if the rest of a query needs its columns as they are, and so might pick another row."""
    clauses = re.search(r"(?i)\b(?:(?:order|group) by|having)\b.*", _masked(rest))
    if clauses is None:
        return False
    sorting = clauses[0].lower().partition(" limit ")[0]
    aliases = {column.lower().split()[-1].strip('"`') for column in dropped if " " in column}
    by_number = re.search(r"(\bby|,) ?\d", sorting)
    return bool(by_number or aliases.intersection(re.findall(r"\w+", sorting)))


def _masked(sql: str) -> str:
    return _HIDDEN.sub(lambda found: "~" * len(found[0]), sql)


def _query(source: OptionReader, option: str, default: str, parameter: str) -> str:
    written = source.module.options.get(option, "")
    if _CIPHER.search(written) and re.search("['\"]", written):
        raise UntranslatableError(f"{option} may hold a key, which is not copied")
    sql = source.text(option, default)
    if _has_unclear_comment(sql):
        raise UntranslatableError(f"{option} has what only some databases take for a comment")
    return _with_parameter(sql, option, parameter)


def _has_unclear_comment(sql: str) -> bool:
    """True if removing comments and line ends could remove a condition too."""
    comments = [found for found in _HIDDEN.findall(sql) if found[0] in "-/"]
    # To MySQL, /*! holds code, and -- starts a comment only before a space.
    if any(re.match(r"/\*M?!|--[^\s-]", comment) for comment in comments):
        return True
    masked = _masked(sql)
    if "\n" in masked and re.search("#|//", masked):
        return True
    # With other ways of quoting, what looks like a comment may be inside a text.
    return bool(comments and re.search(r"""\\'|["`]""", sql))


def _with_parameter(sql: str, option: str, name: str) -> str:
    sql = _HIDDEN.sub(lambda found: " " if found[0][0] in "-/" else found[0], sql)
    # Escape colons, because SQLAlchemy treats any :word as a parameter.
    sql = re.sub(r"(?<![:\w\\]):(?=\w)", r"\\:", sql).strip().rstrip("; \n")
    sql = re.sub(r"('[^']*')|\s+", lambda found: found[1] or " ", sql)
    if _masked(sql).count("?") != 1 or re.search(r"\?\d", _masked(sql)):
        raise UntranslatableError(f"{option} must have one ?, for the user's name")
    at = _masked(sql).index("?")
    before, after = sql[:at], sql[at + 1 :]
    # SQLAlchemy does not see a parameter that touches a word or a colon.
    before, after = re.sub(r"(?<=\w)$", " ", before), re.sub(r"^(?=[\w:])", " ", after)
    return f"{before}:{name}{after}"


def _select(sql: str) -> tuple[str, list[str], str] | None:
    """Split a SELECT into its opening keywords, its columns, and the rest from FROM onwards.

    Return None if the query is not a single, simple SELECT.
    """
    masked, depth, cuts = _masked(sql), 0, []
    start = re.match(r"(?i)select( distinct)?\b", masked)
    if start is None or re.search(r"(?i)\b(union|intersect|except)\b", masked):
        return None
    for found in re.finditer(r"(?i)[(),]|\bfrom\b", masked):
        depth += {"(": 1, ")": -1}.get(found[0], 0)
        if depth == 0 and found[0] not in "()":
            cuts.append(found.start())
            if found[0] != ",":
                begins = [start.end(), *(cut + 1 for cut in cuts)]
                columns = [sql[a:b].strip() for a, b in zip(begins, cuts, strict=False)]
                return start[0], columns, sql[found.start() :]
    return None
