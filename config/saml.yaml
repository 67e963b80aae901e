# SAML 2. Register SITE_URL/sso/saml/metadata with the identity provider.
edition: 2

directories:
  local:
    type: sql
    url: ${USERS_DB_URL:-sqlite:///users.db}

store:
  url: ${STORE_DB_URL:-sqlite:///state.db}

domains:
  portal:
    modules:
      - {module: sso-delegate, options: {delegate: trusted}}
      - module: custom-membership
      - module: identity-registering

web:
  public_url: ${SITE_URL}
  chain:
    - plugin: saml
      options:
        metadata_url: https://idp.example.org/metadata
        cert_file: sp.pem
        key_file: sp.key
        user_attribute: uid
  constraints:
    - {path: /private/*, roles: [users]}
