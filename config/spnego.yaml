# Kerberos on the company's desktops, and the login form everywhere else.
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
  chain:
    - plugin: spnego
      options: {keytab: http.keytab, realms: [EXAMPLE.ORG]}
    - plugin: form
  constraints:
    - {path: /private/*, roles: [users]}
