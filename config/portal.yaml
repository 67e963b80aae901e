# The default portal stack. identity-registering checks the password and registers the login.
# If single sign-on is enabled and has already verified the user, no password is checked.
edition: 2

directories:
  local:
    type: sql
    url: ${USERS_DB_URL:-sqlite:///users.db}

store:
  url: ${STORE_DB_URL:-sqlite:///state.db}

domains:
  portal:
    directory: local
    modules:
      - module: sso-delegate
        options:
          enabled: ${SSO_ENABLED:-false}
          delegate: trusted
      - module: identity-registering

# The login page. Leave this out if there is no web application.
web:
  chain: [form]
