site_name: loginmod
site_description: A login framework for Python, with stacks of login modules declared in YAML
site_dir: build/docs
# So that the pages can be opened as files.
use_directory_urls: false
strict: true
theme:
  name: material
  # It would be loaded from another site.
  font: false
  icon: {logo: material/layers-triple}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - search.suggest
    - toc.integrate
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
exclude_docs: "*.py*"
extra_css: [manual.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            group_by_category: false
            show_labels: false
            extensions: [docs/signatures.py]
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 80
nav:
  - Home: index.md
  - Guides:
      - installation.md
      - tutorial.md
      - active-directory.md
      - first-module.md
      - recipes.md
      - going-live.md
      - upgrading.md
      - Coming from Java: [java.md, importing.md]
  - Logins:
      - Stacks: [stacks.md, modules.md, lockout.md, step-up.md]
      - Directories: [directories.md, applications.md, ldap.md, files.md, external.md, hashes.md]
      - Accounts: [passwords.md, provisioning.md, revocation.md, sessions.md]
      - Second factors: [totp.md, passkeys.md, trusted-browsers.md]
  - Web:
      - Applications: [frameworks.md, django.md, web.md, json-and-tokens.md, forward-auth.md]
      - Pages: [pages.md, account-page.md, languages.md]
      - Single sign-on: [sso.md, providers.md]
      - Other products: [jupyterhub.md, appbuilder.md]
  - Extending: [module-interface.md, questions.md, waiting.md, extending.md, events.md, testing.md, embedding.md]
  - Operating: [validating.md, console.md, stores.md, workers.md, monitoring.md, security.md, asvs.md, performance.md]
  - Reference:
      - configuration.md
      - keys.md
      - cli.md
      - limits.md
      - glossary.md
      - Python:
          [python.md, python-logins.md, python-errors.md, python-web.md, python-modules.md,
           python-events.md, python-admin.md, python-authoring.md]
  - Contributing: [contributing.md, architecture.md, drills.md]
