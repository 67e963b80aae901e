# LDAP checks the password, and the roles come from SQL. Give someone a role with:
#   loginmod users add NAME --no-password --group editors
edition: 2

directories:
  local:
    type: sql
    url: ${USERS_DB_URL:-sqlite:///users.db}
  company:
    type: ldap
    urls: ${LDAP_URL:-ldaps://ldap.example.org}
    ca_file: ca.pem
    bind_dn: cn=reader,dc=example,dc=org
    bind_password: ${LDAP_PASSWORD}
    user_base: ou=people,dc=example,dc=org

store:
  url: ${STORE_DB_URL:-sqlite:///state.db}

domains:
  portal:
    modules:
      - {module: password, flag: requisite, options: {directory: company}}
      - {module: password, options: {directory: local, password_stacking: true}}
      - module: identity-registering

# The login page. Leave this out if there is no web application.
web:
  chain: [form]
