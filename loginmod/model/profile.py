"""A user's names and mail address, among the attributes that a directory or provider gave."""

from collections.abc import Mapping, Sequence

#: For each field, what LDAP, OpenID Connect and SAML usually call it, in lower case.
_USUAL = {
    "email": ("mail", "email"),
    "first_name": ("first_name", "given_name", "givenname"),
    "last_name": ("last_name", "family_name", "sn", "surname"),
}


def first_values(attributes: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return each attribute's first value, under its name in lower case."""
    return {name.lower(): values[0] for name, values in attributes.items() if values}


def profile_in(attributes: Mapping[str, Sequence[str]]) -> dict[str, str]:
    given, found = first_values(attributes), {}
    for field, usual_names in _USUAL.items():
        if values := [given[name] for name in usual_names if name in given]:
            found[field] = values[0]
    whole = given.get("display_name") or given.get("displayname") or given.get("name")
    if whole and not found.keys() & {"first_name", "last_name"}:
        found["first_name"], found["last_name"] = _split(whole)
    return found


def _split(name: str) -> tuple[str, str]:
    last, comma, first = name.partition(",")
    if not comma:
        first, _, last = name.strip().partition(" ")
    return first.strip(), last.strip()
