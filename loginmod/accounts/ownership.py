"""Whether a stored second factor applies to a user."""

from collections.abc import Collection

from loginmod.model.account_snapshots import AccountLocation
from loginmod.model.identity import Identity


def factor_applies(
    user: Identity, owner_id: str, owner: AccountLocation, configured: Collection[str]
) -> bool:
    """True if a factor that was stored for the user id `owner_id` at `owner` may be this user's.

    In doubt the factor applies, so that the user is asked for more rather than for less.
    `configured` has the names of the directories.
    """
    if owner.is_apart_from(AccountLocation(user.directory, user.stable_id), configured):
        return False
    if owner.stable_id and user.stable_id:
        # A renamed account keeps its factors. But two tables may each have a row 1.
        same_place = owner.directory == user.directory or user.is_named(owner_id)
        return owner.stable_id == user.stable_id and same_place
    return user.is_named(owner_id)
