site_name: Haarkov
site_dir: build/site
use_directory_urls: false # so that the site opens from a folder, without a server
strict: true
hooks: [docs/tools/pages.py]
exclude_docs: /tools/
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [core, client, server]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: numpy
            docstring_section_style: table
            docstring_options: {warn_missing_types: false}
            filters: # the second hides what only Haarkov itself calls
              - "!^_"
              - "!^(tuned|interpolated|tolerance|check_params|requested_bases|fit_corpus|(full_)?predictor_|spec|of)$"
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - next-item.md
      - cases.md
      - anomalies.md
      - dna-and-text.md
      - compression.md
      - regression.md
      - operations.md
  - Library:
      - models.md
      - adaptive.md
      - multiresponse.md
      - files.md
      - command-line.md
      - migrating.md
  - Service:
      - streaming.md
      - http.md
      - forgetting.md
      - remote-fits.md
      - monitoring.md
      - backups.md
      - cluster.md
      - deployment.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md
      - development.md
  - Reference:
      - api.md
      - reference/sequences.md
      - reference/regression.md
      - reference/files.md
      - reference/client.md
      - reference/server.md
      - reference/settings.md
      - reference/metrics.md
      - reference/command.md
      - reference/grpc.md
