# Search for the user with a service account, bind as them, and read their groups.
edition: 2

directories:
  company:
    type: ldap
    urls: ${LDAP_URL:-ldaps://ldap.example.org}
    ca_file: ca.pem
    bind_dn: cn=reader,dc=example,dc=org
    bind_password: ${LDAP_PASSWORD}
    user_base: ou=people,dc=example,dc=org
    user_filter: (|(uid={username})(mail={username}))
    group_base: ou=groups,dc=example,dc=org
    group_filter: (member={dn})
    nested_groups: true

store:
  url: ${STORE_DB_URL:-sqlite:///state.db}

domains:
  portal:
    modules:
      - {module: password, flag: requisite}
      - module: identity-registering

# The login page. Leave this out if there is no web application.
web:
  chain: [form]
