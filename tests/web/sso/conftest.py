import pytest

from tests.servers.certificates import issue_rsa
from tests.servers.sso import SimpleSaml
from tests.web.sso import played


@pytest.fixture(scope="session")
def idp():
    with SimpleSaml() as server:
        server.metadata_url = f"{server.url}/saml2/idp/metadata.php"
        server.our_pair = dict(
            zip(("cert_file", "key_file"), map(str, issue_rsa(server.folder, "sp")), strict=True)
        )
        yield server


@pytest.fixture
def saml(sso, idp):
    def saml(*others, signed=False, encrypted=False, **options):
        source = {} if "metadata_file" in options else {"metadata_url": idp.metadata_url}
        pair = idp.our_pair if signed else {}
        visitor = sso("saml", *others, **{"user_attribute": "uid"} | source | pair | options)
        idp.register(visitor.get("/sso/saml/metadata").text, signed, encrypted)
        return visitor

    return saml


@pytest.fixture
def play(sso, stand_in):
    """Call it with the `oidc` plugin's options, for a visitor whose provider the test plays."""
    return lambda **options: played.site(sso, stand_in, options)
