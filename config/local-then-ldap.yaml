# Try local accounts first, then the company's LDAP directory. Local accounts keep working
# while LDAP is down. A name that both have belongs to the local user alone.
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
    group_base: ou=groups,dc=example,dc=org

store:
  url: ${STORE_DB_URL:-sqlite:///state.db}

domains:
  portal:
    modules:
      - one_of:
          - {module: password, options: {directory: local}}
          - {module: password, options: {directory: company}}

# The login page. Leave this out if there is no web application.
web:
  chain: [form]
