# The login form, with a button that lets partners log in through OpenID Connect.
# Their accounts are kept by their provider, so they need no local account.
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
      - module: password
      - module: custom-membership
      - module: identity-registering

web:
  public_url: ${SITE_URL}
  chain:
    - plugin: form
    - plugin: oidc
      options:
        name: partner
        label: Partner ID
        issuer: https://id.example.org
        client_id: portal
        client_secret: ${OIDC_CLIENT_SECRET}
        accounts: provider
        group_map: {resellers: /partners}
        only_mapped_groups: true
  constraints:
    - {path: /private/*, roles: [users]}
