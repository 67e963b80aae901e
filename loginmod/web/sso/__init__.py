"""Single sign-on: a plugin for each kind of provider, and what they share."""

BUILT_IN = {
    "bearer": "loginmod.web.sso.oidc.bearer:Bearer",
    "cas": "loginmod.web.sso.cas:Cas",
    "client-certificate": "loginmod.web.sso.client_certificate:ClientCertificate",
    "josso": "loginmod.web.sso.josso:Josso",
    "oidc": "loginmod.web.sso.oidc.plugin:Oidc",
    "opensso": "loginmod.web.sso.opensso:OpenSso",
    "saml": "loginmod.web.sso.saml.plugin:Saml",
    "spnego": "loginmod.web.sso.spnego.plugin:Spnego",
}

#: For each plugin that needs a third-party library: the extra to install, and the modules it
#: provides.
EXTRAS = {
    "bearer": ("oidc", "joserfc", "urllib3"),
    "cas": ("web", "urllib3"),
    "client-certificate": ("certificates", "cryptography"),
    "josso": ("web", "urllib3"),
    "oidc": ("oidc", "joserfc", "urllib3"),
    "opensso": ("web", "urllib3"),
    "saml": ("saml", "onelogin", "urllib3"),
    "spnego": ("kerberos", "gssapi"),
}
