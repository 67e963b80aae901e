import pytest

from loginmod import ConfigError
from loginmod.formats.xml import decode_xml
from loginmod.web.sso.saml.metadata import SamlOptions
from tests.servers.certificates import any_certificate

METADATA = f"""<?xml version="1.0" encoding="ISO-8859-15"?>
<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="urn:cœur-€">
<IDPSSODescriptor><KeyDescriptor><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#">
<X509Data><X509Certificate>{any_certificate()}</X509Certificate></X509Data></KeyInfo></KeyDescriptor>
<SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect"
  Location="https://idp.example/sso"/></IDPSSODescriptor></EntityDescriptor>
"""


@pytest.mark.parametrize(
    ("declared", "saved_as", "word"),
    [
        ("ISO-8859-15", "iso-8859-15", "€œ"),
        ("iso-8859-2", "iso-8859-2", "Łukasz"),
        ("windows-1251", "cp1251", "Иван"),
        ("Shift_JIS", "shift_jis", "管理者"),
        ("UTF-16", "utf-16", "é"),
        ("ISO-8859-1", "latin-1", "é\x81"),
        # The rest declare one encoding, and were saved in another.
        ("ISO-8859-1", "cp1252", "é€"),
        ("ISO-8859-15", "utf-8-sig", "€"),
        ("UTF-8", "utf-16-le", "é"),
        ("UTF-16", "utf-8", "é"),
        ("US-ASCII", "utf-8", "é"),
        ("x-unknown", "ascii", "a"),
        ("unicode_escape", "ascii", r"CORP\new"),
    ],
)
def test_the_declared_encoding_is_used(declared, saved_as, word):
    text = f"\n<?xml version='1.0'\n encoding = '{declared}'?><a>{word}</a>"
    assert decode_xml(text.encode(saved_as), "f") == text


@pytest.mark.parametrize("declared", ["x-unknown", "hex", "idna"])
def test_an_unknown_encoding_is_not_guessed(declared):
    with pytest.raises(ConfigError, match=f"f:1: .*'{declared}'"):
        decode_xml(f'<?xml version="1.0" encoding="{declared}"?><a>é</a>'.encode(), "f")


def test_a_byte_outside_the_encoding_is_named():
    with pytest.raises(ConfigError, match="f:2: this is not valid UTF-8"):
        decode_xml(b'<?xml version="1.0"?>\n<a>\xe9</a>', "f")


def test_saml_metadata_is_read_in_the_encoding_that_it_declares(tmp_path):
    (tmp_path / "idp.xml").write_text(METADATA, "iso-8859-15")
    provider, _ = SamlOptions(metadata_file=tmp_path / "idp.xml").read_provider()
    assert provider.entity_id == "urn:cœur-€"
