# Everyone who logs in joins /platform/users, and so has the role "users".
# custom-membership needs a verified user, which the two modules before it provide.
edition: 2

directories:
  local:
    type: sql
    url: ${USERS_DB_URL:-sqlite:///users.db}

domains:
  portal:
    directory: local
    modules:
      - module: init-shared-state
      - module: shared-state
      - module: custom-membership
        options: {membership_type: member, group_id: /platform/users}
      - module: identity-registering
        options: {single_login: true}

# For a web application, install loginmod[web] and add these lines:
# web:
#   chain: [form]
