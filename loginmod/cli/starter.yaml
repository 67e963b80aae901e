edition: 2                         # turns on the safer defaults

# Relative paths start from this file's folder.
directories:
  local:
    type: sql
    url: sqlite:///users.db        # created on first use

store:
  url: sqlite:///state.db          # sessions and lockout counters

domains:
  main:
    directory: local
    modules:
      - module: password
        flag: requisite            # a wrong password stops here
      - module: identity-registering

# For a web application, install loginmod[web] and uncomment these lines.
# web:
#   chain: [form]
