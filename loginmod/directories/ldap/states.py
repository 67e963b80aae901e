"""Reading an account's state (locked, disabled, expired) from a bind result or an entry."""

import re
import time
from datetime import UTC, datetime

from loginmod.directories.ldap.replies import Entry, Reply
from loginmod.directories.ldap.search import Searcher
from loginmod.model import errors

WINDOWS_ATTRIBUTES = ("userAccountControl", "accountExpires", "msDS-User-Account-Control-Computed")
ATTRIBUTES = (
    "pwdAccountLockedTime", "pwdPolicySubentry", "pwdStartTime", "pwdEndTime",
    "pwdLastSuccess", "pwdChangedTime",
    "shadowExpire", "nsAccountLock", "krbPrincipalExpiration", "accountUnlockTime",
    "passwordRetryCount", "krbPasswordExpiration", "shadowLastChange", "shadowMax",
    *WINDOWS_ATTRIBUTES,
)  # fmt: skip

_NAMES = frozenset(map(str.lower, ATTRIBUTES))

_Meaning = tuple[type[errors.LoginError], str]
_WRONG: _Meaning = errors.BadCredentialsError, "wrong password"
_LOCKED: _Meaning = errors.AccountLockedError, "the account is locked"
_DISABLED: _Meaning = errors.AccountDisabledError, "the account is disabled"
_EXPIRED: _Meaning = errors.AccountExpiredError, "the account has expired"
_PASSWORD_EXPIRED: _Meaning = errors.PasswordExpiredError, "the password has expired"
_MUST_CHANGE: _Meaning = errors.PasswordExpiredError, "the password must be changed"
_DENIED: _Meaning = errors.AccessDeniedError, "the server does not let this user log in"

_POLICY_ERRORS = {0: _PASSWORD_EXPIRED, 1: _LOCKED, 2: _MUST_CHANGE}
#: Active Directory gives this for any password, right or wrong.
_RESTRICTED: _Meaning = (
    errors.AccessDeniedError,
    "the account may not bind with a password, as members of Protected Users may not",
)
_WINDOWS_ERRORS: dict[str, _Meaning] = {
    "52f": _RESTRICTED,
    "530": (errors.AccessDeniedError, "logons are not allowed at this hour"),
    "531": (errors.AccessDeniedError, "logons are not allowed from this machine"),
    "532": _PASSWORD_EXPIRED,
    "533": _DISABLED,
    "701": _EXPIRED,
    "773": _MUST_CHANGE,
    "775": _LOCKED,
}
# 19 and 53 are how 389 Directory Server and FreeIPA refuse a locked or inactive account.
_RESULTS = {19: _LOCKED, 32: _WRONG, 34: _WRONG, 48: _WRONG, 49: _WRONG, 50: _DENIED, 53: _DISABLED}

_ACCOUNT_DISABLED, _LOCKED_OUT, _WINDOWS_PASSWORD_EXPIRED = 0x2, 0x10, 0x800000
_SECONDS_FROM_1601_TO_1970 = 11_644_473_600
_LOCKED_PERMANENTLY = "000001010000Z"
_DAY = 86400


def bind_refusal(reply: Reply, dn: str) -> errors.LoginError | None:
    """Return the error that a user's bind result stands for, or None.

    Even a successful bind can carry a password policy error.
    """
    meaning = _RESULTS.get(reply.code)
    data = re.search(r"\bdata ([0-9a-f]+),", reply.message) if reply.code == 49 else None
    if data:
        meaning = _WINDOWS_ERRORS.get(data[1], meaning)
    if reply.password_expired and "grace_logins" not in reply.policy:
        meaning = _PASSWORD_EXPIRED
    # 389 Directory Server's policy control calls a disabled account locked.
    if "error" in reply.policy and meaning is not _DISABLED:
        meaning = _POLICY_ERRORS.get(reply.policy["error"], meaning or _MUST_CHANGE)
    refusal = _refusal(meaning, dn) if meaning else None
    if isinstance(refusal, errors.PasswordExpiredError):
        # Only Active Directory changes the password of a user who cannot bind.
        refusal.can_change = reply.code == 0 or bool(data)
    # If such attempts never led to a lockout, that would show that the account exists.
    return errors.mark_as_guess(refusal) if refusal and meaning is _RESTRICTED else refusal


def check_usable(entry: Entry) -> None:
    """Refuse a disabled or expired account. Servers do not enforce all of these at bind."""
    if _has_no_state(entry):
        return
    now = time.time()
    if entry.text("nsAccountLock").lower() == "true":
        raise _refusal(_DISABLED, entry.dn)
    if number_in(entry, "userAccountControl") & _ACCOUNT_DISABLED:
        raise _refusal(_DISABLED, entry.dn)
    if (start := entry.text("pwdStartTime")) and not unix_time(start) <= now:
        raise _refusal(_DISABLED, entry.dn)
    ends = [unix_time(text) for text in entry.texts("pwdEndTime")]
    ends += _kerberos_ends(entry, "krbPrincipalExpiration")
    # In both of these attributes, 0 means that the account never expires.
    if (days := number_in(entry, "shadowExpire")) > 0:
        ends.append(days * _DAY)
    if (ticks := number_in(entry, "accountExpires")) > 0:
        ends.append(ticks / 1e7 - _SECONDS_FROM_1601_TO_1970)
    if not all(now < end for end in ends):
        raise _refusal(_EXPIRED, entry.dn)


def check_password_age(entry: Entry) -> None:
    """Refuse a password that has aged by Kerberos' or shadow's rules, which a bind ignores."""
    if _has_no_state(entry):
        return
    now = time.time()
    if not all(now < end for end in _kerberos_ends(entry, "krbPasswordExpiration")):
        raise _refusal(_PASSWORD_EXPIRED, entry.dn)
    # Both are in days. An empty or negative value switches ageing off.
    changed, longest = (number_in(entry, name, -1) for name in ("shadowLastChange", "shadowMax"))
    if changed == 0:
        raise _refusal(_MUST_CHANGE, entry.dn)
    if changed > 0 and longest >= 0 and now // _DAY > changed + longest:
        raise _refusal(_PASSWORD_EXPIRED, entry.dn)


def check_not_reset(entry: Entry) -> None:
    """Raise if the entry shows that the server will demand a new password at the next bind."""
    flags = number_in(entry, "msDS-User-Account-Control-Computed")
    if flags & _WINDOWS_PASSWORD_EXPIRED or entry.text("pwdReset").lower() == "true":
        raise _refusal(_MUST_CHANGE, entry.dn)


def _has_no_state(entry: Entry) -> bool:
    return _NAMES.isdisjoint(entry.values)


def _kerberos_ends(entry: Entry, attribute: str) -> list[float]:
    # MIT Kerberos writes the start of 1970 for "never".
    return [end for end in map(unix_time, entry.texts(attribute)) if end != 0]


def _is_locked_in_389(entry: Entry) -> bool:
    until = entry.text("accountUnlockTime")
    # The time stays in the entry when an administrator or a right password resets the count.
    if not until or number_in(entry, "passwordRetryCount", 1) == 0:
        return False
    # The start of 1970 stands for a lock that only an administrator can lift.
    return not 0 < unix_time(until) <= time.time()


def check_unlocked(entry: Entry, searcher: Searcher, default_policy: str) -> None:
    is_locked_in_windows = number_in(entry, "msDS-User-Account-Control-Computed") & _LOCKED_OUT
    if is_locked_in_windows or _is_locked_in_389(entry):
        raise _refusal(_LOCKED, entry.dn)
    if not (since := entry.text("pwdAccountLockedTime")):
        return
    # pwdAccountLockedTime stays set after a timed lock ends, until the next bind. Only the
    # policy's lockout duration tells whether the account is still locked.
    dn = entry.text("pwdPolicySubentry") or default_policy
    if dn and since != _LOCKED_PERMANENTLY:
        policy = searcher.read(Entry(dn, origin=entry.origin), "pwdLockoutDuration")
        duration = number_in(policy, "pwdLockoutDuration") if policy else 0
        if duration and unix_time(since) + duration <= time.time():
            return
    raise _refusal(_LOCKED, entry.dn)


def _refusal(meaning: _Meaning, dn: str) -> errors.LoginError:
    kind, words = meaning
    return kind(reason=f"{words} for {dn!r}" if meaning is _WRONG else f"{dn!r}: {words}")


def number_in(entry: Entry, attribute: str, default: int = 0) -> int:
    try:
        return int(entry.text(attribute) or default)
    except ValueError:
        reason = f"{entry.dn!r}: its {attribute} is not a number"
        raise errors.AccountDisabledError(reason=reason) from None


def unix_time(text: str) -> float:
    """Convert a GeneralizedTime to a Unix time.

    Return NaN for a malformed value, which makes every check here refuse the account.
    """
    match = re.fullmatch(r"(\d{10}(?:\d\d){0,2})(?:[.,]\d+)?(Z|[-+]\d\d(?:\d\d)?)", text)
    try:
        if match:
            zone = "+0000" if match[2] == "Z" else match[2].ljust(5, "0")
            moment = datetime.strptime(match[1].ljust(14, "0") + zone, "%Y%m%d%H%M%S%z")
            return moment.astimezone(UTC).timestamp()
    except (ValueError, OverflowError):
        pass
    return float("nan")
