"""Telling which scheme a stored password is in."""

import re
from typing import Literal, get_args

from loginmod.directories.hashes.limits import MAX_HASH, UnusableHashError

#: How to read a stored value that has no scheme prefix. With `auto`, such a value is refused.
PasswordFormat = Literal[
    "auto", "plain", "literal", "jetty", "des-crypt",
    "md5-hex", "sha1-hex", "sha256-hex", "sha512-hex",
    "md5-base64", "sha1-base64", "sha256-base64", "sha512-base64",
]  # fmt: skip
#: The formats that read a stored value as Java does, and so would read our own hashes as text.
JAVA_FORMATS = ("literal", "jetty")
DIGEST_FORMATS = [name for name in get_args(PasswordFormat) if name.endswith(("-hex", "-base64"))]

#: Prefixes that are part of the hash, as the scheme reads it.
_KEPT = {
    "$argon2": "argon2",
    "$2": "bcrypt",
    "$bcrypt-sha256$": "bcrypt_sha256",
    "$scrypt$": "scrypt",
    "$7$": "scrypt",
    "$y$": "yescrypt",
    "$gy$": "yescrypt",
    "$1$": "md5_crypt",
    "$apr1$": "apr_md5_crypt",
    "$5$": "sha256_crypt",
    "$6$": "sha512_crypt",
    "$P$": "phpass",
    "$H$": "phpass",
    "$pbkdf2$": "pbkdf2_sha1",
    "$pbkdf2-sha256$": "pbkdf2_sha256",
    "$pbkdf2-sha512$": "pbkdf2_sha512",
    "{PKCS5S2}": "atlassian_pbkdf2_sha1",
    "pbkdf2_sha1$": "django_pbkdf2_sha1",
    "pbkdf2_sha256$": "django_pbkdf2_sha256",
    **dict.fromkeys(("md5$", "sha1$", "sha224$", "sha256$", "sha384$", "sha512$"), "named_digest"),
    **dict.fromkeys(("sha3_224$", "sha3_256$", "sha3_384$", "sha3_512$"), "named_digest"),
    **dict.fromkeys(("blake2b$", "blake2s$"), "named_digest"),
}
#: Prefixes that are replaced first: the scheme, and the prefix that it expects.
_REPLACED = {
    "$wp$": ("wordpress", "$"),
    "MD5:": ("md5-hex", ""),
    "{PLAIN-MD5}": ("md5-hex", ""),
    "{LDAP-MD5}": ("md5-base64", ""),
    "{MD5}": ("md5-base64", ""),
    "{MD5}$1$": ("md5_crypt", "$1$"),
    "{SHA}": ("sha1-base64", ""),
    "{SHA1}": ("sha1-base64", ""),
    "{SHA256}": ("sha256-base64", ""),
    "{SHA384}": ("sha384-base64", ""),
    "{SHA512}": ("sha512-base64", ""),
    "{SMD5}": ("md5-salted", ""),
    "{SSHA}": ("sha1-salted", ""),
    "{SSHA256}": ("sha256-salted", ""),
    "{SSHA384}": ("sha384-salted", ""),
    "{SSHA512}": ("sha512-salted", ""),
    "{DES-CRYPT}": ("des_crypt", ""),
    "{PBKDF2}": ("pbkdf2_sha1", "$pbkdf2$"),
    "{PBKDF2}$1$": ("dovecot_pbkdf2", ""),
    "{PBKDF2-SHA1}": ("pbkdf2_sha1", "$pbkdf2$"),
    "{PBKDF2-SHA256}": ("pbkdf2_sha256", "$pbkdf2-sha256$"),
    "{PBKDF2-SHA512}": ("pbkdf2_sha512", "$pbkdf2-sha512$"),
    "{PBKDF2_SHA256}": ("389_pbkdf2", ""),
    "argon2$": ("argon2", "$"),
    "bcrypt_sha256$": ("django_bcrypt_sha256", ""),
    "pbkdf2:": ("werkzeug_pbkdf2", ""),
    "scrypt:": ("werkzeug_scrypt", ""),
    "scrypt$": ("django_scrypt", ""),
}
# Longest first, since some prefixes begin with another.
_PREFIX = re.compile("|".join(map(re.escape, sorted([*_KEPT, *_REPLACED], key=len, reverse=True))))
#: Labels that other systems put before a hash which names its own scheme, or before a DES hash.
_WRAPPER = re.compile(r"(\{(CRYPT|BCRYPT|ARGON2(@\w+)?)\}|bcrypt\$|B?CRYPT:)(?=\$|.{13}$)")
#: Dovecot's and 389's labels for a hash which names its own scheme.
_CRYPT_LABEL = re.compile(
    r"\{((MD5|SHA256|SHA512|BLF)-CRYPT|ARGON2ID?|GOST_YESCRYPT)\}"
    r"(?=\$(1|2[aby]|5|6|argon2id?|gy)\$)"
)
#: ASP.NET Identity writes bare base64. Version 2 is a zero byte and 48 more. Version 3 is the byte
#: 1 and three 32-bit numbers: the algorithm (0 to 2), the iterations and the salt's length.
_ASPNET = re.compile(
    r"A[A-P][A-Za-z0-9+/]{64}==|AQAAAA[AEI][A-Za-z0-9+/]{5}AAA[A-Za-z0-9+/]{45,}={0,2}"
)
#: Spring's and Werkzeug's labels for plain text.
_PLAIN_LABELS = "{NOOP}", "plain$$"
_LOOKS_HASHED = re.compile(
    r"""
    !* ( (\w+:)? \$[\w-]+\$ | \{[\w@.-]+\} | OBF: | ENC\( )  # A label
    | [!*]+ $                                                # Locked, with no hash
    | (crypt|md\d|sha\d|shake_|pbkdf2|ripemd|whirlpool|sm3)   # ALGORITHM$SALT$DIGEST
        [\w:-]* \$ .* \$ [\w./+-]{13,} =* $
    | \* [0-9A-F]{40} $                                      # MySQL's
    """,
    re.ASCII | re.VERBOSE,
)
#: The format to suggest for a bare value, by its form.
_BARE_FORMS = {
    "md5-hex": r"(?i)[0-9a-f]{32}",
    "sha1-hex": r"(?i)[0-9a-f]{40}",
    "sha256-hex": r"(?i)[0-9a-f]{64}",
    "sha512-hex": r"(?i)[0-9a-f]{128}",
    "md5-base64": r"[A-Za-z0-9+/]{21}[AQgw](==)?",
    "sha1-base64": r"[A-Za-z0-9+/]{27}=?",
    "sha256-base64": r"[A-Za-z0-9+/]{43}=?",
    "sha512-base64": r"[A-Za-z0-9+/]{86}(==)?",
    "des-crypt": r"[./A-Za-z0-9]{12}[.26AEIMQUYcgkosw]",
}
#: Shorter than any hash. A longer value may be a password too, but nothing shows that.
_SHORT_TEXT = re.compile(r"[ -~]{1,12}")
#: Values that Java looks up or decrypts elsewhere. They are not the password.
_KEPT_ELSEWHERE = re.compile(r"ENC\(.*\)$|VAULT::|\{CRYPT\}.+\{CRYPT\}$|.*\$\{.*\}")
#: Labels that Jetty's plug-ins and later versions understand, before a hash.
_OTHER_JETTY_LABEL = re.compile(r"\w+:\$[\w-]+\$|MD:|PBKDF2:")


def identify(stored: str, unmarked: PasswordFormat) -> tuple[str, str]:
    """Return the name of the scheme, and the stored value in the form that the scheme expects."""
    if not (text := stored.strip()):
        raise UnusableHashError("the account has no password")
    if len(text) > MAX_HASH:
        raise UnusableHashError(f"the stored hash is longer than {MAX_HASH} characters")
    if unmarked in JAVA_FORMATS:
        return _as_java_does(stored, unmarked)
    # A plain password may have this shape too, and there the directory's setting decides.
    if unmarked != "plain" and _ASPNET.fullmatch(text):
        return "aspnet_identity", text
    if label := re.match(r"\{[\w@-]+\}", text):
        text = label[0].upper() + text[label.end() :]
    if wrapper := _WRAPPER.match(text) or _CRYPT_LABEL.match(text):
        text = text[wrapper.end() :]
        if not text.startswith("$"):
            return "des_crypt", text
    if prefix := _PREFIX.match(text):
        if prefix[0] in _KEPT:
            return _KEPT[prefix[0]], text
        scheme, expected = _REPLACED[prefix[0]]
        return scheme, expected + text[prefix.end() :]
    for plain in _PLAIN_LABELS:
        if unmarked == "plain" and text.startswith(plain):
            return "plain", stored.lstrip()[len(plain) :]
    # Never compare a hash as plain text, or a leaked hash would itself work as the password.
    if _LOOKS_HASHED.match(text) or (text[0] == "!" and unmarked != "plain"):
        raise UnusableHashError(
            "the stored password is locked, or in a scheme that is not supported"
        )
    if unmarked == "auto":
        raise UnusableHashError(f"the stored password names no hash scheme; {_advice(text)}")
    return ("plain", stored) if unmarked == "plain" else (unmarked.replace("des-", "des_"), text)


def _advice(text: str) -> str:
    """Never suggest `plain` for a value that may be a hash, which would become the password."""
    for name, form in _BARE_FORMS.items():
        if re.fullmatch(form, text):
            return f"it has the form of {name}; if it is that, set password_format: {name}"
    if _SHORT_TEXT.fullmatch(text):
        return "if it is the password itself, set password_format: plain"
    return "it may be a hash of a kind that is not supported"


def is_bare_digest(stored: str, unmarked: PasswordFormat) -> bool:
    """True for a digest that has no label, and is of the format that `unmarked` names."""
    try:
        as_it_stands = identify(stored, unmarked) == (unmarked, stored.strip())
    except UnusableHashError:
        return False
    return as_it_stands and unmarked in DIGEST_FORMATS


def relabelled(new: str, stored: str, text: str) -> str:
    """Give a new hash the label that `identify` took off `stored` when it returned `text`.

    If it turned `$wp$2y$old` into `$2y$old`, then `$2y$new` becomes `$wp$2y$new`.
    """
    stored = stored.strip()
    # The two end alike, and what comes before that ending is the label.
    shared = max(size for size in range(len(text) + 1) if stored.endswith(text[len(text) - size :]))
    return stored[: len(stored) - shared] + new[len(text) - shared :]


def _as_java_does(stored: str, unmarked: PasswordFormat) -> tuple[str, str]:
    is_jetty = unmarked == "jetty"
    if is_jetty and stored.startswith("OBF:"):
        return "jetty_obfuscated", stored.removeprefix("OBF:")
    if is_jetty and stored.startswith(("MD5:", "CRYPT:", "BCRYPT:")):
        return identify(stored, "auto")
    if _KEPT_ELSEWHERE.match(stored.strip()) or (is_jetty and _OTHER_JETTY_LABEL.match(stored)):
        raise UnusableHashError("the stored password is kept in a way that is not supported")
    return "plain", stored
