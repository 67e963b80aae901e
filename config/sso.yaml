# Single sign-on only: the application passes TrustedCredentials for a user whom the
# provider has authenticated. Password logins always fail, because custom-membership needs
# a verified user and no module before it checks passwords.
edition: 2

directories:
  local:
    type: sql
    url: ${USERS_DB_URL:-sqlite:///users.db}

domains:
  portal:
    directory: local
    modules:
      - module: sso-delegate
        options:
          enabled: ${SSO_ENABLED:-true}
          delegate: trusted
      - module: custom-membership
        options: {membership_type: member, group_id: /platform/users}
      - module: identity-registering

# There is no `web` section. For a web application, see cas.yaml, oidc.yaml or saml.yaml.
