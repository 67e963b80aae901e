"""Making a hash with the scheme and cost of another, for a table that other applications read.

A writer gets a well-formed hash, as `labels.identify` returns it, and the bytes to hash.
"""

import base64
import hashlib
import hmac
import secrets
import string
import struct
from collections.abc import Callable

from loginmod.directories.hashes import schemes
from loginmod.directories.hashes.schemes import from_base64, handler

Writer = Callable[[str, bytes], str]

#: The schemes that passlib writes, and the settings besides the salt that each of its hashes has.
_PASSLIB = {
    "apr_md5_crypt": (),
    "atlassian_pbkdf2_sha1": (),
    "bcrypt_sha256": ("rounds", "ident", "version"),
    "django_pbkdf2_sha1": ("rounds",),
    "django_pbkdf2_sha256": ("rounds",),
    "md5_crypt": (),
    "pbkdf2_sha1": ("rounds",),
    "pbkdf2_sha256": ("rounds",),
    "pbkdf2_sha512": ("rounds",),
    "phpass": ("rounds", "ident"),
    "scrypt": ("rounds", "block_size", "parallelism", "ident"),
    "sha256_crypt": ("rounds",),
    "sha512_crypt": ("rounds",),
}


def writer_for(scheme: str, text: str) -> Writer | None:
    """Return None for a scheme that loginmod only reads."""
    if scheme in _PASSLIB:
        return lambda old, secret: _passlib(scheme, old, secret)
    if "-" in scheme:
        return lambda old, secret: _digest(old, secret, *scheme.split("-"))
    if scheme == "named_digest" and text.startswith(schemes.DJANGO_OR_WERKZEUG):
        return None
    return _WRITERS.get(scheme)


def _text_salt(like: str) -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in like)


def _base64(data: bytes, like: str) -> str:
    text = base64.b64encode(data).decode()
    return text if like.endswith("=") else text.rstrip("=")


def _passlib(scheme: str, old: str, secret: bytes) -> str:
    parsed = handler(scheme).from_string(old)
    settings = {name: getattr(parsed, name) for name in _PASSLIB[scheme]}
    if "salt_size" in handler(scheme).setting_kwds and scheme != "scrypt":
        # Django replaces a hash whose salt is shorter than its own.
        settings["salt_size"] = len(parsed.salt)
    new = str(handler(scheme).using(**settings).hash(secret))
    if scheme.startswith("pbkdf2") and old.endswith("="):
        # 389 Directory Server uses standard base64, where passlib and OpenLDAP use their own.
        *settings_part, salt, digest = new.replace(".", "+").split("$")
        return "$".join([*settings_part, *(_base64(from_base64(s), old) for s in (salt, digest))])
    return new


def _digest(old: str, secret: bytes, algorithm: str, form: str) -> str:
    digest = hashlib.new(algorithm, secret)
    if form == "hex":
        return digest.hexdigest().upper() if old.isupper() else digest.hexdigest()
    salt = secrets.token_bytes(len(from_base64(old)) - digest.digest_size)
    digest.update(salt)
    return _base64(digest.digest() + salt, old)


def _argon2(old: str, secret: bytes) -> str:
    memory_kib, passes, lanes = schemes.argon2_costs(old)
    _, kind, *_, salt, digest = old.partition("\0")[0].split("$")
    scheme = handler("argon2").using(
        type=kind.removeprefix("argon2").upper(),
        memory_cost=memory_kib,
        rounds=passes,
        parallelism=lanes,
        salt_size=len(from_base64(salt)),
        digest_size=max(len(from_base64(digest)), 16),
    )
    return str(scheme.hash(secret))


def _bcrypt(old: str, secret: bytes) -> str:
    _, ident, cost, _ = old.split("$")
    return str(handler("bcrypt").using(ident=ident, rounds=int(cost)).hash(secret))


def _werkzeug_hmac(old: str, secret: bytes) -> str:
    algorithm, salt, _ = old.split("$")
    salt = _text_salt(salt)
    if not salt:
        return f"{algorithm}$${hashlib.new(algorithm, secret).hexdigest()}"
    return f"{algorithm}${salt}${hmac.digest(salt.encode(), secret, algorithm).hex()}"


def _werkzeug_pbkdf2(old: str, secret: bytes) -> str:
    method, salt, _ = old.split("$")
    (algorithm, iterations), salt = method.split(":"), _text_salt(salt)
    digest = hashlib.pbkdf2_hmac(algorithm, secret, salt.encode(), int(iterations))
    return f"{method}${salt}${digest.hex()}"


def _werkzeug_scrypt(old: str, secret: bytes) -> str:
    method, salt, _ = old.split("$")
    (n, r, p), salt = map(int, method.split(":")), _text_salt(salt)
    return f"{method}${salt}${schemes.scrypt(secret, salt, n, r, p).hex()}"


def _django_scrypt(old: str, secret: bytes) -> str:
    n, salt, r, p, digest = old.split("$")
    salt = _text_salt(salt)
    digest = _base64(schemes.scrypt(secret, salt, int(n), int(r), int(p)), digest)
    return "$".join([n, salt, r, p, digest])


def _aspnet_identity(old: str, secret: bytes) -> str:
    data = from_base64(old)
    header, algorithm, iterations, salt_size = data[:1], "sha1", 1000, 16
    if data[0] != 0:  # Version 2 has those settings, and version 3 states its own.
        number, iterations, salt_size = struct.unpack_from(">III", data, 1)
        header, algorithm = data[:13], schemes.ASPNET_ALGORITHMS[number]
    start = header + (salt := secrets.token_bytes(salt_size))
    digest = hashlib.pbkdf2_hmac(algorithm, secret, salt, iterations, len(data) - len(start))
    return _base64(start + digest, old)


_WRITERS: dict[str, Writer] = {
    "argon2": _argon2,
    "aspnet_identity": _aspnet_identity,
    "bcrypt": _bcrypt,
    "django_bcrypt_sha256": lambda old, secret: _bcrypt(old, schemes.as_django_does(secret)),
    "django_scrypt": _django_scrypt,
    "named_digest": _werkzeug_hmac,
    "werkzeug_pbkdf2": _werkzeug_pbkdf2,
    "werkzeug_scrypt": _werkzeug_scrypt,
    "wordpress": lambda old, secret: _bcrypt(old, schemes.as_wordpress_does(secret)),
}
