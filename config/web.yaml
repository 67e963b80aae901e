# A site with a login form, "remember me", and HTTP Basic for its API.
# Try it: loginmod serve -c config/web.yaml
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
      - {module: password, flag: requisite}
      - {module: remember-me, flag: requisite}
      - module: custom-membership
      - module: identity-registering

web:
  chain:
    - plugin: basic
      options: {prompt_paths: [/api/*]}
    - plugin: form
    - plugin: remember-me
  constraints:
    - {path: [/private/*, /api/*], roles: [users]}
    - {path: /admin/*, roles: [administrators]}
