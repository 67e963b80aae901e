"""Which second factors a user has. Several policies ask this."""

from loginmod.engine.domain import Domain, Entry
from loginmod.model import crashes
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity


def is_enrolled(entry: Entry, user: Identity) -> bool | None:
    """Return whether the user has this entry's factor, or None if its module does not say."""
    if not entry.is_second_factor:
        return False
    try:
        answer = entry.acting.module.is_enrolled(entry.acting.options, user)
    except LoginError:
        raise
    except Exception as error:
        raise crashes.report(f"{entry.name}.is_enrolled()", error) from error
    return None if answer is None else bool(answer)


def has_any(domain: Domain, user: Identity) -> bool:
    return any(is_enrolled(entry, user) for entry in domain.entries)
