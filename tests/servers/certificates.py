"""The certificate authority of one test run."""

import trustme

CA = trustme.CA()


def issue(folder, *names, stem="server", ca=CA, **more):
    """Write ca.pem, STEM.pem and STEM.key. Returns their paths."""
    made = ca.issue_cert(*(names or ("127.0.0.1", "localhost")), **more)
    paths = folder / "ca.pem", folder / f"{stem}.pem", folder / f"{stem}.key"
    for path, blob in zip(
        paths, (CA.cert_pem, made.cert_chain_pems[0], made.private_key_pem), strict=True
    ):
        blob.write_to_path(path)
    paths[2].chmod(0o600)
    return paths


def any_certificate():
    """A well-formed certificate as XML holds it: base64, with no header or footer."""
    return "".join(CA.cert_pem.bytes().decode().splitlines()[1:-1])


def issue_rsa(folder, stem):
    """The certificate and the key, of the kind that SAML signs with."""
    return issue(folder, stem=stem, key_type=trustme.KeyType.RSA)[1:]
