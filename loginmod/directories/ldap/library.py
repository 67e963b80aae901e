"""What loginmod takes from ldap3. No other file imports it.

Requests and replies are coded in this folder instead, because ldap3's general ASN.1 objects would
take a quarter of a login's time.
"""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from ldap3.core.exceptions import LDAPException
    from ldap3.core.results import RESULT_CODES
    from ldap3.operation import search
    from ldap3.utils import asn1


def encode_filter(text: str) -> bytes:
    """Encode any filter, or raise `ValueError`."""
    try:
        tree = search.parse_filter(text, None, False, False, None, False)
        return bytes(asn1.encode(search.compile_filter(tree.elements[0])))
    except (LDAPException, LookupError, AttributeError) as error:
        raise ValueError(str(error)) from None
    except Exception:
        # pyasn1, under ldap3, refuses some filters such as (a=**), with pages of its internals.
        raise ValueError("malformed filter") from None


def result_name(code: int) -> str:
    return str(RESULT_CODES.get(code, "result"))
