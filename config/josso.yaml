# Single sign-on through a JOSSO 1.8 gateway.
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
    - plugin: josso
      options: {server_url: "https://sso.example.org", requester: portal}
  constraints:
    - {path: /private/*, roles: [users]}
