# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/. Both need `scripts/setup docs`.
site_name: hybridfilt
use_directory_urls: false  # so that the site also opens from a folder
strict: true
hooks: [docs/site_pages.py]
exclude_docs: site_pages.py

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 2}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - ideas.md
  - Tutorials: [tutorials/flight.md, tutorials/physics.md, tutorials/cells.md, tutorials/sweeps.md, migration.md]
  - Methods: [tracker.md, filters.md, particles.md, training.md, identification.md, fields.md]
  - Files and the command: [command.md, files.md, embedding.md]
  - Studies: [studies/apbm.md, studies/noisy_sensor.md, studies/ball.md, studies/field.md]
  - Inside: [native.md, performance.md, architecture.md]
  - Reference:
      - api.md
      - reference/models.md
      - reference/filters.md
      - reference/learning.md
      - reference/other.md
