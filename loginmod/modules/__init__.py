"""The built-in login modules, one to a file."""

BUILT_IN = {
    "add-groups": "loginmod.modules.add_groups:AddGroups",
    "anonymous": "loginmod.modules.anonymous:Anonymous",
    "api-token": "loginmod.modules.api_token:ApiTokenModule",
    "custom-membership": "loginmod.modules.custom_membership:CustomMembership",
    "identity-registering": "loginmod.modules.identity_registering:IdentityRegistering",
    "init-shared-state": "loginmod.modules.init_shared_state:InitSharedState",
    "kerberos-password": "loginmod.modules.kerberos_password:KerberosPassword",
    "pam": "loginmod.modules.pam:Pam",
    "passkey": "loginmod.modules.passkey:PasskeyModule",
    "password": "loginmod.modules.password:Password",
    "provision": "loginmod.modules.provision:Provision",
    "radius": "loginmod.modules.radius:Radius",
    "remember-me": "loginmod.modules.remember_me:RememberMe",
    "role-mapping": "loginmod.modules.role_mapping:RoleMapping",
    "shared-state": "loginmod.modules.shared_state:SharedStatePassword",
    "sso-delegate": "loginmod.modules.sso_delegate:SsoDelegate",
    "system": "loginmod.modules.system:System",
    "totp": "loginmod.modules.totp:Totp",
    "trusted": "loginmod.modules.trusted:Trusted",
    "trusted-client": "loginmod.modules.trusted_client:TrustedClient",
}

#: For each module that needs an extra: the extra, and the library that shows it is installed.
EXTRAS = {
    "kerberos-password": ("kerberos", "gssapi"),
    "pam": ("pam", "pamela"),
    "passkey": ("passkeys", "webauthn"),
    "radius": ("radius", "pyrad"),
}
