# Log in with a client certificate that a proxy on the same machine has verified.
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
  trusted_proxies: [127.0.0.1]
  chain:
    - plugin: client-certificate
      options: {header: X-Client-Cert, user_attribute: cn}
  constraints:
    - {path: /private/*, roles: [users]}
