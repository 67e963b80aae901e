"""The built-in login modules, one to a file."""

BUILT_IN = {
    "custom-membership": "loginmod.modules.custom_membership:CustomMembership",
    "identity-registering": "loginmod.modules.identity_registering:IdentityRegistering",
    "init-shared-state": "loginmod.modules.init_shared_state:InitSharedState",
    "password": "loginmod.modules.password:Password",
    "role-mapping": "loginmod.modules.role_mapping:RoleMapping",
    "shared-state": "loginmod.modules.shared_state:SharedStatePassword",
    "sso-delegate": "loginmod.modules.sso_delegate:SsoDelegate",
    "trusted": "loginmod.modules.trusted:Trusted",
}
