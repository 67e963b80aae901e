site_name: loginmod
site_dir: build/docs
# So that the pages can be opened as files.
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  # It would be loaded from another site.
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Start: [tutorial.md, stacks.md, configuration.md, modules.md, terms.md, importing.md]
  - Look after logins: [passwords.md, totp.md, passkeys.md, trusted-browsers.md, step-up.md, account-page.md, provisioning.md]
  - Write a module: [extending.md, questions.md, waiting.md, recipes.md, testing.md, api.md]
  - Connect a directory:
      [directories.md, applications.md, files.md, hashes.md, ldap.md, external.md, accounts.md]
  - Put it on the web:
      [frameworks.md, django.md, web.md, pages.md, languages.md, apis.md, sso.md, providers.md,
       forward-auth.md, sessions.md]
  - Use it in a product: [embedding.md, jupyterhub.md, appbuilder.md]
  - Operate:
      [cli.md, console.md, checking.md, checks.md, events.md, stores.md, production.md, monitoring.md,
       security.md, upgrading.md, performance.md]
  - Work on loginmod: [architecture.md, contributing.md]
