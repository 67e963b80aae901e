# Active Directory. jdoe, CORP\jdoe and jdoe@corp.example.org all log in as the same user.
# The user's groups include nested groups and the primary group.
edition: 2

directories:
  corp:
    type: ldap
    preset: active-directory
    domain: corp.example.org
    urls: [ldaps://dc1.corp.example.org, ldaps://dc2.corp.example.org]
    ca_file: ca.pem
    bind_dn: reader@corp.example.org
    bind_password: ${LDAP_PASSWORD}
    group_map:
      Domain Users: /platform/users
      CN=Portal Admins,OU=Groups,DC=corp,DC=example,DC=org: manager:/platform/administrators
    only_mapped_groups: true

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
