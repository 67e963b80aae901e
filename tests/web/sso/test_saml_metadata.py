"""A federation's metadata. xmlsec signs it, and our streaming reader must agree with xmlsec."""

import io
import random
import subprocess
import sys
from pathlib import Path

import pytest
import xmlsec
from lxml import etree
from werkzeug import Response

import loginmod
from loginmod.web.sso.saml import aggregate
from loginmod.web.sso.saml.metadata import SamlOptions
from tests.servers.certificates import any_certificate, issue_rsa
from tests.support import ROOT

MD = "urn:oasis:names:tc:SAML:2.0:metadata"
DECLARED = f'xmlns="{MD}" xmlns:md="{MD}" xmlns:unused="urn:u" xmlns:ds="http://www.w3.org/2000/09/xmldsig#"'
CERTIFICATE = any_certificate()


@pytest.fixture(scope="module")
def signer(tmp_path_factory):
    return [Path(each) for each in issue_rsa(tmp_path_factory.mktemp("federation"), "signer")]


def entity(name, p="md:", more="", filler=""):
    certificate = f"<ds:X509Certificate>{CERTIFICATE}</ds:X509Certificate>"
    key = f"<ds:KeyInfo><ds:X509Data>{certificate}</ds:X509Data></ds:KeyInfo>"
    binding = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect"
    return (
        f'<{p}EntityDescriptor entityID="urn:{name}" {more}>{filler}<{p}IDPSSODescriptor>'
        f'<{p}KeyDescriptor>{key}</{p}KeyDescriptor><{p}SingleSignOnService Binding="{binding}" '
        f'Location="https://{name}.example.org/sso"/></{p}IDPSSODescriptor></{p}EntityDescriptor>'
    )


def group(content, p="md:", more=DECLARED):
    return f"<{p}EntitiesDescriptor {more}>{content}</{p}EntitiesDescriptor>"


def signed(
    text,
    signer,
    method=xmlsec.Transform.EXCL_C14N,
    prefixes=None,
    whole=False,
    digest=xmlsec.Transform.SHA256,
):
    root = etree.fromstring(text.encode())
    root.set("ID", "_all")
    signature = xmlsec.template.create(
        root, method or xmlsec.Transform.C14N, xmlsec.Transform.RSA_SHA256, ns="ds"
    )
    signature.tail = "\n "
    root.insert(0, signature)
    reference = xmlsec.template.add_reference(signature, digest, uri="" if whole else "#_all")
    xmlsec.template.add_transform(reference, xmlsec.Transform.ENVELOPED)
    if method:
        transform = xmlsec.template.add_transform(reference, method)
        if prefixes and "exc" in method.href:
            xmlsec.template.transform_add_c14n_inclusive_namespaces(transform, prefixes)
    context = xmlsec.SignatureContext()
    context.register_id(root, "ID")
    context.key = xmlsec.Key.from_file(str(signer[1]), xmlsec.KeyFormat.PEM)
    context.sign(signature)
    return etree.tostring(root, encoding="utf-8")


def read(data, tmp_path, signer=None, name="urn:ours"):
    (tmp_path / "all.xml").write_bytes(data)
    options = SamlOptions(
        metadata_file=tmp_path / "all.xml",
        idp_entity_id=name,
        metadata_cert_file=signer and signer[0],
    )
    return options.read_provider()[0]


def random_document(dice):
    def noise():
        return dice.choice(
            ["", "\n  ", "<!-- c -->", " &amp;&#13;é ", "<?pi a?>", "<unused:x xml:lang='a'/>"]
        )

    def prefix():
        return dice.choice(["", "md:"])

    def member(name):
        own = dice.choice(["", f'xmlns="{MD}"', 'xmlns:q="urn:q" q:a="&#9;b" unused:c="d"'])
        return entity(name, prefix(), own, noise())

    if dice.random() < 0.2:
        return entity("ours", prefix(), DECLARED, noise())
    items = [member(name) for name in dice.sample(["ours", "a", "b", "c"], 4)]
    for _ in range(dice.randint(0, 3)):
        start = dice.randint(0, len(items))
        end = dice.randint(start, len(items))
        inner = noise() + "".join(item + noise() for item in items[start:end])
        items[start:end] = [group(inner, prefix(), 'xmlns:n="urn:n" n:a="1"')]
    return group(noise() + "".join(item + noise() for item in items), prefix())


@pytest.mark.parametrize("seed", range(3))
def test_whatever_xmlsec_signs_is_accepted_and_no_change_to_it_is(
    seed, signer, tmp_path, monkeypatch
):
    dice, kinds = random.Random(seed), xmlsec.Transform
    for _ in range(50):
        method = dice.choice([kinds.EXCL_C14N, kinds.EXCL_C14N_COMMENTS, kinds.C14N, None])
        data = signed(
            random_document(dice),
            signer,
            method,
            dice.choice([None, ["unused"]]),
            dice.random() < 0.5,
        )
        size = dice.choice([7, 100, 10_000])
        monkeypatch.setattr(
            aggregate, "_chunks", lambda file, _, size=size: iter(lambda: file.read(size), b"")
        )
        assert read(data, tmp_path, signer).sign_on.url == "https://ours.example.org/sso", data
        place = dice.choice([n for n in range(len(data)) if data.startswith(b"/sso", n)])
        with pytest.raises(loginmod.ConfigError, match="changed since it was signed"):
            read(data[:place] + b"/evil" + data[place:], tmp_path, signer)


@pytest.mark.parametrize("prefix", ["", "md:"])
def test_a_prefix_list_may_name_the_default_namespace(signer, tmp_path, prefix):
    # The example in SAML core, section 5.4.6, has such a list.
    data = signed(group(entity("ours", prefix)), signer, prefixes=["#default", "unused"])
    assert read(data, tmp_path, signer).entity_id == "urn:ours"


def test_metadata_that_the_federation_did_not_sign_is_refused(signer, tmp_path):
    ours, others = group(entity("ours")), signed(group(entity("other")), signer).decode()
    hidden = others.replace(
        "</ds:Signature>", f"<ds:Object>{ours}{entity('ours')}</ds:Object></ds:Signature>"
    )
    for data, reason in [
        (ours.encode(), "not signed"),
        (signed(ours, issue_rsa(tmp_path, "stranger")), "not signed with the key"),
        (signed(ours, signer, digest=xmlsec.Transform.SHA1), "SHA-256 or stronger"),
        (group(others + entity("ours")).encode(), "not signed"),
        (hidden.encode(), "0 identity providers"),
        (signed(ours, signer)[:-30], "cut short"),
        (b"<!DOCTYPE a [<!ENTITY e 'x'>]>" + signed(ours, signer), "DOCTYPE"),
        (b"<html/>", "not SAML metadata"),
    ]:
        with pytest.raises(loginmod.ConfigError, match=reason):
            read(data, tmp_path, signer)


def test_a_groups_end_date_counts_and_the_provider_must_be_one(tmp_path):
    expired = group(
        group(entity("ours"), more='validUntil="2020-01-01T00:00:00.1234567Z"') + entity("other")
    )
    assert read(expired.encode(), tmp_path, name="urn:other").entity_id == "urn:other"
    for name, reason in (("urn:ours", "has expired"), (None, "2 identity providers")):
        with pytest.raises(loginmod.ConfigError, match=reason):
            read(expired.encode(), tmp_path, name=name)


def test_one_endless_entity_is_refused():
    endless = io.BytesIO(group(entity("ours", filler="<a/>" * 3_000_000)).encode())
    with pytest.raises(loginmod.ConfigError, match="one entity is over the limit"):
        aggregate.find_provider(endless, "all.xml", None, ())


MEASURE = """
import re, sys
from pathlib import Path
from loginmod.web.http.urls import Url
from loginmod.web.sso.saml.metadata import SamlOptions

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) >> 10

options = SamlOptions(
    metadata_url=Url(sys.argv[1]),
    metadata_cert_file=Path(sys.argv[2]),
    idp_entity_id="urn:n777",
    timeout=60,
)
before = peak()
print(options.read_provider()[0].entity_id, peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_signed_aggregate_of_100_mb_takes_little_memory(signer, stand_in):
    filler = "<md:Extensions>" + f"<unused:a>{'x' * 200}</unused:a>" * 45 + "</md:Extensions>"
    data = signed(
        group(group("".join(entity(f"n{n}", filler=filler) for n in range(10_000)), more="")),
        signer,
    )
    assert len(data) > 100_000_000
    stand_in.app = Response([data[n : n + (1 << 20)] for n in range(0, len(data), 1 << 20)])
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, stand_in.url, signer[0]],
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    found, megabytes = done.stdout.split()
    assert (found, int(megabytes) < 30) == ("urn:n777", True)
