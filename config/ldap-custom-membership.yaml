# The LDAP directory has no /platform/users group and is read-only, so custom-membership
# gives the user that membership only for the duration of each login.
edition: 2

directories:
  company:
    type: ldap
    urls: ${LDAP_URL:-ldaps://ldap.example.org}
    ca_file: ca.pem
    bind_dn: cn=reader,dc=example,dc=org
    bind_password: ${LDAP_PASSWORD}
    user_base: ou=people,dc=example,dc=org
    group_base: ou=groups,dc=example,dc=org

store:
  url: ${STORE_DB_URL:-sqlite:///state.db}

domains:
  portal:
    modules:
      - module: init-shared-state
      - module: shared-state
      - module: custom-membership
      - module: identity-registering

# The login page. Leave this out if there is no web application.
web:
  chain: [form]
