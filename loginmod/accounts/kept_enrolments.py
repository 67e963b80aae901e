"""Keeping an unconfirmed secret for the browser that was shown it.

A user who has scanned the QR code may then be slow, open a second tab or sign in again. A new
secret would silently make the entry in their app useless. Another browser must get another secret,
or whoever knows the password could read the one that the user is about to confirm.
"""

import time
from typing import NamedTuple

import attrs

from loginmod.accounts import recovery_codes
from loginmod.accounts.pending_enrolment import PendingEnrolment
from loginmod.contracts.store import Record, Store, digest, user_key
from loginmod.formats.sealing import seal, unseal
from loginmod.model.identity import Identity

#: The key, in `LoginState.policy_data`, of a secret that only the login's browser has.
BROWSER = "browser"
#: Seconds for which a secret is kept after it was last shown.
KEPT_SECONDS = 3600
_KIND = "kept-enrolment-v1"


class KeptSecret(NamedTuple):
    pending: PendingEnrolment
    #: A hash of the secret that the user had when this one was last shown, or "" for none.
    replaces: str


@attrs.frozen(repr=False)
class KeptEnrolment:
    """The unconfirmed secret of one user in one browser."""

    _store: Store
    _domain: str
    _browser: str
    _user: Identity
    _issuer: str

    def find(self) -> KeptSecret | None:
        record = self._store.get(_KIND, self._key)
        if not (record and (data := unseal(self._browser, record.data.get("sealed")))):
            return None
        pending = PendingEnrolment.begin(self._user, self._issuer, data["secret"])
        return KeptSecret(
            attrs.evolve(pending, recovery_codes=tuple(data["codes"])), data["replaces"]
        )

    def begin(self, recovery_count: int, replaces: str = "") -> PendingEnrolment:
        """Return the secret that this browser was shown before, or else a new one."""
        kept = self.find()
        if kept and digest(kept.pending.secret) != replaces:
            pending = kept.pending
        else:
            # The codes are kept too, since the user may have saved them before running out of time.
            codes = recovery_codes.generate(recovery_count)
            pending = PendingEnrolment.begin(self._user, self._issuer)
            pending = attrs.evolve(pending, recovery_codes=codes)
        data = {"secret": pending.secret, "codes": pending.recovery_codes, "replaces": replaces}
        sealed = {"sealed": seal(self._browser, data), "directory": self._user.directory}
        ends, owner = time.time() + KEPT_SECONDS, user_key(self._domain, self._user.user_id)
        self._store.put(_KIND, self._key, Record(sealed, ends, owner, spare=True))
        return pending

    def forget(self) -> None:
        self._store.take(_KIND, self._key)

    @property
    def _key(self) -> str:
        account = self._user.user_id, self._user.directory or "", self._user.stable_id or ""
        return digest(self._domain, self._issuer, self._browser, *account)


def forget_all(store: Store, domain: str, user: Identity) -> None:
    """Forget the secrets for this user, which a thief of the password may have seen."""
    for key in store.keys(_KIND, user_key(domain, user.user_id)):
        directory = (record := store.get(_KIND, key)) and record.data.get("directory")
        is_namesakes = directory and user.directory and directory != user.directory
        if not is_namesakes:
            store.take(_KIND, key)
