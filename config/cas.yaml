# CAS, for users who are in the local directory.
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
    - plugin: cas
      options: {server_url: "https://cas.example.org/cas"}
  constraints:
    - {path: /private/*, roles: [users]}
