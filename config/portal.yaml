# The default portal stack. One module does the whole login, unless single sign-on is
# switched on and has verified the user first.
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
          enabled: ${SSO_ENABLED:-false}
          delegate: trusted
      - module: identity-registering
