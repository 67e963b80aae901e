# Single sign-on through OpenSSO or OpenAM. The domain of that server's cookie must
# include this site.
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
    - plugin: opensso
      options: {server_url: "https://sso.example.org/opensso", realm: /staff}
  constraints:
    - {path: /private/*, roles: [users]}
