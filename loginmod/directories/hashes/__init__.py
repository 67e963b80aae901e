"""Making password hashes, and verifying those that other systems write."""

from loginmod.directories.hashes import queue
from loginmod.directories.hashes.labels import (
    DIGEST_FORMATS,
    JAVA_FORMATS,
    PasswordFormat,
    identify,
    is_bare_digest,
    relabelled,
)
from loginmod.directories.hashes.limits import MAX_HASH, UnusableHashError
from loginmod.directories.hashes.salting import UNSALTED, Salting
from loginmod.directories.hashes.schemes import Check, argon2_costs, handler, read
from loginmod.directories.hashes.writers import Writer, writer_for
from loginmod.model.errors import PasswordRefusedError
from loginmod.model.phrases import phrase
from loginmod.model.text import MAX_PASSWORD, fault

__all__ = [
    "DECOY",
    "DIGEST_FORMATS",
    "JAVA_FORMATS",
    "MAX_HASH",
    "UNSALTED",
    "PasswordFormat",
    "Salting",
    "UnusableHashError",
    "hash_like",
    "hash_password",
    "is_bare_digest",
    "is_usable",
    "should_upgrade",
    "verify",
    "why_none_like",
    "why_unusable",
]

# RFC 9106's second recommended settings, for machines that cannot spare 2 GiB for each hash.
_MEMORY_KIB, _PASSES, _LANES = 65536, 3, 4
#: A hash that takes as long to verify as a new one, and that no known password matches.
DECOY = f"$argon2id$v=19$m={_MEMORY_KIB},t={_PASSES},p={_LANES}${'A' * 22}${'A' * 43}"

_BYTES_READ = {"bcrypt": 72, "des_crypt": 8}
# What the libraries raise for a damaged hash. passlib checks some fields with `assert`.
_DAMAGED = (ValueError, TypeError, OverflowError, IndexError, AssertionError)


def hash_password(
    password: str, max_waiting: int | None = None, salting: Salting = UNSALTED
) -> str:
    """Return a new argon2id hash of the password. `max_waiting` is as in `verify`."""
    _check_new(password)
    scheme = handler("argon2").using(
        type="ID", memory_cost=_MEMORY_KIB, rounds=_PASSES, parallelism=_LANES, digest_size=32
    )
    secret = salting.inputs(password, "argon2", DECOY)[0]
    return str(queue.run("argon2", max_waiting, lambda: scheme.hash(secret)))


def hash_like(password: str, stored: str, unmarked: PasswordFormat, salting: Salting) -> str:
    """Return a new hash with the label, scheme and cost of the stored one.

    Raise `UnusableHashError` if there can be none, and `PasswordRefusedError` if the password
    is too long for the scheme.
    """
    _check_new(password)
    scheme, text, write = _writer(stored, unmarked, salting)
    secret, most = salting.inputs(password, scheme, stored)[0], _BYTES_READ.get(scheme)
    # With a pepper, all of the password counts, even though the scheme cuts what it is given.
    if most and len(secret) > most and not salting.pepper:
        raise PasswordRefusedError(
            phrase("Choose a shorter password: this site keeps %(count)s bytes.", count=most)
        )
    try:
        return relabelled(queue.run(scheme, None, lambda: write(text, secret[:most])), stored, text)
    except _DAMAGED:
        raise UnusableHashError(f"no hash could be made like the stored {scheme} hash") from None


def why_none_like(stored: str, unmarked: PasswordFormat, salting: Salting) -> str | None:
    """Return why `hash_like` would fail for any password, or None."""
    try:
        _writer(stored, unmarked, salting)
    except UnusableHashError as error:
        return str(error)
    return None


def _writer(stored: str, unmarked: PasswordFormat, salting: Salting) -> tuple[str, str, Writer]:
    _read(stored, unmarked)
    scheme, text = identify(stored, unmarked)
    if (write := writer_for(scheme, text)) is None:
        name = f"{text.partition('$')[0]}$" if scheme == "named_digest" else scheme
        raise UnusableHashError(f"loginmod does not write the scheme of the old hash ({name})")
    if salting.may_be_padded:
        raise UnusableHashError("the salt ends in spaces, which may or may not be part of it")
    return scheme, text, write


def verify(
    password: str,
    stored: str,
    unmarked: PasswordFormat = "auto",
    max_waiting: int | None = None,
    salting: Salting = UNSALTED,
) -> bool:
    """Raise `DirectoryUnavailableError` rather than wait behind `max_waiting` other hashes."""
    scheme, check = _read(stored, unmarked)
    inputs = [each[: _BYTES_READ.get(scheme)] for each in salting.inputs(password, scheme, stored)]
    try:
        return queue.run(scheme, max_waiting, lambda: any(map(check, inputs)))
    except _DAMAGED as error:
        raise _unusable(scheme, error) from None


def why_unusable(stored: str, unmarked: PasswordFormat) -> str | None:
    """Return why no password can match the stored value, or None. No password is tried."""
    try:
        _read(stored, unmarked)
    except UnusableHashError as error:
        return str(error)
    return None


def is_usable(stored: str, unmarked: PasswordFormat) -> bool:
    """True if the stored value is well formed, within the limits, and can be verified here."""
    return why_unusable(stored, unmarked) is None


def should_upgrade(password: str, stored: str, unmarked: PasswordFormat) -> bool:
    """True if the stored hash, which `password` has just matched, should be replaced."""
    scheme, text = identify(stored, unmarked)
    if len(password.encode()) >= _BYTES_READ.get(scheme, 1 << 30):
        # The old scheme ignores the end of a long password. A typo there would go unnoticed,
        # and the new hash would make it part of the password.
        return False
    if scheme != "argon2" or not text.startswith("$argon2id$v=19$"):
        return True
    memory_kib, passes, _ = argon2_costs(text)
    return memory_kib * passes < _MEMORY_KIB * _PASSES


def _check_new(password: str) -> None:
    if problem := fault(password, MAX_PASSWORD):
        raise ValueError(f"the password {problem}")


def _read(stored: str, unmarked: PasswordFormat) -> tuple[str, Check]:
    scheme, text = identify(stored, unmarked)
    try:
        return scheme, read(scheme, text)
    except _DAMAGED as error:
        raise _unusable(scheme, error) from None


def _unusable(scheme: str, error: Exception) -> UnusableHashError:
    # A library's own message may quote the hash, so only ours are passed on.
    if isinstance(error, UnusableHashError):
        return error
    return UnusableHashError(f"the stored {scheme} hash is malformed")
