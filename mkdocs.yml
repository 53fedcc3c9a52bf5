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
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

extra_css: [assets/site.css]
extra:
  polyfills: [assets/iframe-worker.js] # Otherwise the offline plugin fetches one from the network.

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/reference.py]
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

not_in_nav: |
  examples/*
  licences/*

nav:
  - Start:
      - jaxmc: index.md
      - tutorial.md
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
      - posterior.md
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
      - glossary.md
      - api.md
      - api-submodules.md
      - architecture.md
