site_name: jaxmc
site_description: Independent Monte Carlo in JAX
strict: true
use_directory_urls: false # So that the site also opens from disk.
hooks: [docs/_site/pages.py]
exclude_docs: _site/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/reference.py]
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

not_in_nav: |
  examples/*
  licences/*

nav:
  - Start:
      - jaxmc: index.md
      - choosing.md
      - recipes.md
      - experiments.md
  - Draw:
      - distributions.md
      - numpy-scipy.md
      - random.md
      - rejection.md
      - envelopes.md
      - gaussian.md
      - one-dimension.md
  - Estimate:
      - posteriors.md
      - importance.md
      - integration.md
      - rare-events.md
      - filtering.md
      - sequential.md
      - fitting.md
      - models.md
  - Read the result:
      - results.md
      - plots.md
      - trust.md
      - failures.md
  - Run it:
      - transformations.md
      - gradients.md
      - devices.md
      - precision.md
      - benchmarks.md
  - Reference:
      - api.md
      - api-submodules.md
      - architecture.md
