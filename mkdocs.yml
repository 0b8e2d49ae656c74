site_name: rayopt
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: site/*.py
extra_css: [site/style.css]
hooks: [docs/site/pages.py]
validation:
  nav: {omitted_files: warn, absolute_links: warn}
  links: {anchors: warn, absolute_links: warn, unrecognized_links: warn}
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [griffe_sphinx, docs/site/docstrings.py]
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            docstring_options: {returns_named_value: false, warn_missing_types: false}
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - ideas.md
  - Policies:
      - training.md
      - off-policy.md
      - controllers.md
      - limits.md
      - agents.md
      - simulators.md
      - perception.md
      - unsteady.md
      - policies.md
  - Other problems:
      - oracles.md
      - solvers.md
      - robust.md
  - Running:
      - clusters.md
      - runs.md
      - performance.md
  - Reference:
      - api.md
      - reference/training.md
      - reference/running.md
      - reference/problems.md
      - reference/solvers.md
      - reference/bias.md
      - reference/fitting.md
      - reference/errors.md
      - Commands: reference/commands.md
  - The project:
      - paper.md
      - studies.md
      - architecture.md
      - contributing.md
      - changelog.md
