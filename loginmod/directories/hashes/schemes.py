"""Reading the hashes of each scheme.

A reader checks the form and the cost of a hash, without hashing anything, and returns a function
that checks a password against it. It raises ValueError if the hash is damaged.
"""

import base64
import functools
import hashlib
import hmac
import math
import re
import struct
from collections.abc import Callable
from typing import Any

from passlib import registry

from loginmod.directories.hashes import limits, yescrypt

Check = Callable[[bytes], bool]

_ARGON2 = re.compile(
    r"(?P<head>\$argon2(id|i|d)\$(v=\d+\$)?)(?P<costs>[mtp]=\d+,[mtp]=\d+,[mtp]=\d+)"
    # A BINARY column pads the hash with NULs, which the argon2 library ignores.
    r"(?P<tail>\$[A-Za-z0-9+/]{11,}\$[A-Za-z0-9+/]{6,})(\0.*)?",
    re.ASCII,
)
_BCRYPT = re.compile(r"\$2[aby]?\$(?P<cost>0[4-9]|[1-9][0-9])\$[./A-Za-z0-9]{53}")
#: For the schemes that passlib reads: what it calls `rounds`, and the limit.
_ROUNDS = {
    "bcrypt_sha256": ("the cost", limits.MAX_BCRYPT_COST),
    "phpass": ("the cost", limits.MAX_PHPASS_COST),
    "sha256_crypt": ("rounds", limits.MAX_SHA_CRYPT_ROUNDS),
    "sha512_crypt": ("rounds", limits.MAX_SHA_CRYPT_ROUNDS),
    "pbkdf2_sha1": ("iterations", limits.MAX_PBKDF2_ITERATIONS),
    "pbkdf2_sha256": ("iterations", limits.MAX_PBKDF2_ITERATIONS),
    "pbkdf2_sha512": ("iterations", limits.MAX_PBKDF2_ITERATIONS),
    "django_pbkdf2_sha1": ("iterations", limits.MAX_PBKDF2_ITERATIONS),
    "django_pbkdf2_sha256": ("iterations", limits.MAX_PBKDF2_ITERATIONS),
}
ASPNET_ALGORITHMS = "sha1", "sha256", "sha512"
#: Django and Werkzeug both use these labels, and a hash does not show which of them made it.
DJANGO_OR_WERKZEUG = "md5$", "sha1$"
_OBFUSCATED = re.compile("(?:U?[0-9a-z]{4})+")
# The most that hashlib accepts. The real bound is checked first, by limit_scrypt.
_SCRYPT_MAXMEM = 2**31 - 1


def read(scheme: str, text: str) -> Check:
    if scheme in _READERS:
        return _READERS[scheme](text)
    if "-" in scheme:
        return _digest(text, *scheme.split("-"))
    return _passlib(scheme, text)


@functools.cache
def handler(name: str) -> Any:
    return registry.get_crypt_handler(name)


def argon2_costs(text: str) -> tuple[int, int, int]:
    """Return the memory in KiB, the passes and the lanes, in whichever order they are written."""
    costs = dict(cost.split("=") for cost in _match(_ARGON2, text)["costs"].split(","))
    if len(costs) != 3:
        raise ValueError
    return int(costs["m"]), int(costs["t"]), int(costs["p"])


def _match(pattern: re.Pattern[str], text: str) -> re.Match[str]:
    if not (match := pattern.fullmatch(text)):
        raise ValueError
    return match


def from_base64(text: str) -> bytes:
    return base64.b64decode(text + "==")  # Some systems leave the padding out.


def _plain(text: str) -> Check:
    return lambda secret: hmac.compare_digest(secret, text.encode())


def _jetty_obfuscated(text: str) -> Check:
    """Read Jetty's OBF:, which only disguises a password: each byte is four base-36 digits."""
    password = bytearray()
    for piece in re.findall("U?.{4}", _match(_OBFUSCATED, text)[0]):
        high, low = divmod(int(piece[-4:], 36), 256)
        password.append(high if piece.startswith("U") else (high + low - 254) // 2)
    return lambda secret: hmac.compare_digest(secret, password)


def _digest(text: str, algorithm: str, form: str) -> Check:
    """Read a hex or base64 digest. In LDAP's salted form, the salt follows the digest."""
    data = bytes.fromhex(text) if form == "hex" else from_base64(text)
    size = hashlib.new(algorithm).digest_size
    wanted, salt = data[:size], data[size:]
    if len(wanted) != size or bool(salt) != (form == "salted"):
        raise ValueError
    return lambda secret: hmac.compare_digest(
        hashlib.new(algorithm, secret + salt).digest(), wanted
    )


def _named_digest(text: str) -> Check:
    """Read `ALGORITHM$SALT$HEX`. Werkzeug uses the salt as an HMAC key, and Django as a prefix."""
    algorithm, salt, digest = text.split("$")
    key, wanted = salt.encode(), bytes.fromhex(digest)
    if len(wanted) != hashlib.new(algorithm).digest_size:
        raise ValueError

    def check(secret: bytes) -> bool:
        made = [hmac.digest(key, secret, algorithm)] if key else []
        if not key or text.startswith(DJANGO_OR_WERKZEUG):
            made.append(hashlib.new(algorithm, key + secret).digest())
        return any(hmac.compare_digest(each, wanted) for each in made)

    return check


def _passlib(scheme: str, text: str) -> Check:
    # The cost comes from the parser that will verify the hash, so the two cannot disagree.
    parsed = handler(scheme).from_string(text)
    if not parsed.checksum:
        raise ValueError
    if scheme == "scrypt":
        limits.limit_scrypt(scheme, 1 << parsed.rounds, parsed.block_size, parsed.parallelism)
    elif scheme in _ROUNDS:
        what, most = _ROUNDS[scheme]
        limits.limit(scheme, what, parsed.rounds, most)
    return lambda secret: bool(handler(scheme).verify(secret, text))


def _argon2(text: str) -> Check:
    memory_kib, passes, lanes = argon2_costs(text)
    limits.limit_argon2(memory_kib, passes, lanes)
    # The argon2 library reads the costs only in this order. Node's package has written m,p,t.
    parts = _match(_ARGON2, text)
    ordered = f"{parts['head']}m={memory_kib},t={passes},p={lanes}{parts['tail']}"
    return lambda secret: bool(handler("argon2").verify(secret, ordered))


def _bcrypt(text: str) -> Check:
    limits.limit("bcrypt", "the cost", int(_match(_BCRYPT, text)["cost"]), limits.MAX_BCRYPT_COST)
    return lambda secret: bool(handler("bcrypt").verify(secret, text))


def _django_bcrypt_sha256(text: str) -> Check:
    check = _bcrypt(text)
    return lambda secret: check(as_django_does(secret))


def as_django_does(secret: bytes) -> bytes:
    """Shorten a password for bcrypt, which reads only 72 bytes."""
    return hashlib.sha256(secret).hexdigest().encode()


def _wordpress(text: str) -> Check:
    check = _bcrypt(text)
    return lambda secret: check(as_wordpress_does(secret))


def as_wordpress_does(secret: bytes) -> bytes:
    return base64.b64encode(hmac.digest(b"wp-sha384", secret, "sha384"))


def _pbkdf2(algorithm: str, iterations: int, salt: bytes, wanted: bytes, size: int) -> Check:
    if len(wanted) != size:
        raise ValueError
    # PBKDF2 repeats all of its iterations for each digest-sized block of its output.
    blocks = math.ceil(size / hashlib.new(algorithm).digest_size)
    limits.limit("PBKDF2", "iterations", iterations, limits.MAX_PBKDF2_ITERATIONS // blocks)
    return lambda secret: hmac.compare_digest(
        hashlib.pbkdf2_hmac(algorithm, secret, salt, iterations, size), wanted
    )


def _werkzeug_pbkdf2(text: str) -> Check:
    method, salt, digest = text.split("$")
    algorithm, iterations = method.split(":")
    if not (size := hashlib.new(algorithm).digest_size):
        raise ValueError
    return _pbkdf2(algorithm, int(iterations), salt.encode(), bytes.fromhex(digest), size)


def _dovecot_pbkdf2(text: str) -> Check:
    salt, iterations, digest = text.split("$")
    return _pbkdf2("sha1", int(iterations), salt.encode(), bytes.fromhex(digest), 20)


def _389_pbkdf2(text: str) -> Check:
    """Read 4 bytes of iterations, 64 of salt and 256 of hash."""
    data = from_base64(text)
    return _pbkdf2("sha256", int.from_bytes(data[:4], "big"), data[4:68], data[68:], 256)


def _aspnet_identity(text: str) -> Check:
    data = from_base64(text)
    if data[0] == 0:  # Version 2 has fixed settings.
        return _pbkdf2("sha1", 1000, data[1:17], data[17:], 32)
    number, iterations, salt_size = struct.unpack_from(">III", data, 1)
    salt, wanted = data[13 : 13 + salt_size], data[13 + salt_size :]
    # ASP.NET has the same minimums. A very short hash would match many passwords.
    if min(len(salt), len(wanted)) < 16:
        raise ValueError
    return _pbkdf2(ASPNET_ALGORITHMS[number], iterations, salt, wanted, len(wanted))


def _scrypt(n: int, r: int, p: int, salt: str, wanted: bytes) -> Check:
    limits.limit_scrypt("scrypt", n, r, p)
    if len(wanted) != 64:
        raise ValueError
    return lambda secret: hmac.compare_digest(scrypt(secret, salt, n, r, p), wanted)


def scrypt(secret: bytes, salt: str, n: int, r: int, p: int) -> bytes:
    return hashlib.scrypt(secret, salt=salt.encode(), n=n, r=r, p=p, maxmem=_SCRYPT_MAXMEM)


def _werkzeug_scrypt(text: str) -> Check:
    method, salt, digest = text.split("$")
    n, r, p = map(int, method.split(":"))
    return _scrypt(n, r, p, salt, bytes.fromhex(digest))


def _django_scrypt(text: str) -> Check:
    n, salt, r, p, digest = text.split("$")
    return _scrypt(int(n), int(r), int(p), salt, base64.b64decode(digest))


_READERS: dict[str, Callable[[str], Check]] = {
    "389_pbkdf2": _389_pbkdf2,
    "argon2": _argon2,
    "aspnet_identity": _aspnet_identity,
    "bcrypt": _bcrypt,
    "django_bcrypt_sha256": _django_bcrypt_sha256,
    "django_scrypt": _django_scrypt,
    "dovecot_pbkdf2": _dovecot_pbkdf2,
    "jetty_obfuscated": _jetty_obfuscated,
    "named_digest": _named_digest,
    "plain": _plain,
    "werkzeug_pbkdf2": _werkzeug_pbkdf2,
    "werkzeug_scrypt": _werkzeug_scrypt,
    "wordpress": _wordpress,
    "yescrypt": yescrypt.read,
}
