"""Binding the second factors of an account that has moved to its local account."""

from loginmod.accounts import enrolments, passkeys
from loginmod.contracts.origins import Origin
from loginmod.engine.domain import Domain


def move_factors(domain: Domain, origin: Origin) -> None:
    """Rebind the user's apps and passkeys. Without this they still work, through the origin."""
    for entry in domain.all_entries():
        if isinstance(apps := getattr(entry.options, "enrolments", None), enrolments.Enrolments):
            enrolments.rebind(apps, origin.source, origin.local)
        if isinstance(keys := getattr(entry.options, "passkeys", None), passkeys.Passkeys):
            passkeys.rebind(keys, origin.source, origin.local)
