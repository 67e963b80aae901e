"""What other applications add to a password before they hash it, and keep outside the hash."""

import base64
import hmac
import re
import unicodedata

import attrs

#: Flask-Security adds no pepper to hashes in Django's formats, which start like `pbkdf2_sha256$`.
_DJANGO = re.compile(r"\s*\w+\$")


@attrs.frozen(repr=False)
class Salting:
    #: A salt to put before the password, and one to put after it.
    before: bytes = b""
    after: bytes = b""
    #: True if the salt is text that ends in spaces, which a CHAR column may have added.
    may_be_padded: bool = False
    #: Flask-Security's site-wide key.
    pepper: bytes = b""

    def inputs(self, password: str, scheme: str, stored: str) -> list[bytes]:
        """Return what the scheme may have been given for this password, the likeliest first."""
        if self is UNSALTED:
            return [password.encode()]
        spellings = [password]
        if self.pepper:
            # Flask-Security normalises a password first, unless the site has switched that off.
            spellings.insert(0, unicodedata.normalize("NFKD", password))
        secrets = [spelling.encode() for spelling in spellings]
        if self.pepper and scheme != "plain" and not _DJANGO.match(stored):
            secrets = [base64.b64encode(hmac.digest(self.pepper, s, "sha512")) for s in secrets]
        salts = [(self.before, self.after)]
        if self.may_be_padded:
            salts.append((self.before.rstrip(b" "), self.after.rstrip(b" ")))
        return [*dict.fromkeys(start + each + end for start, end in salts for each in secrets)]


UNSALTED = Salting()
