# `make docs` builds this into build/site. Neither the build nor the site uses the network.
site_name: lightning-njode
site_description: Forecasts with uncertainty for irregular, partly observed time series
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open straight from the disk
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # which comes from a CDN; Pygments colours the code instead
  navigation_depth: 2
extra_css: [manual.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api]  # which the hooks fill
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 1
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - Home: index.md
  - Tutorials:
      - Forecast your table: tutorials/table.md
      - From an export to a nightly job: tutorials/nightly.md
      - Repeat a paper's experiment: tutorials/experiment.md
      - Write your own model: tutorials/model.md
      - Add a forecaster to the default model: tutorials/component.md
  - Tables:
      - tables.md
      - forecasting.md
      - explaining.md
      - hierarchies.md
      - alarms.md
      - scale.md
      - imputation.md
      - evaluation.md
      - distributions.md
      - dosing.md
      - outcomes.md
  - Models:
      - models.md
      - anchored.md
      - pretrained.md
      - sde-models.md
      - extending.md
  - Training:
      - cli.md
      - data.md
      - lightning.md
      - devices.md
  - Results:
      - results-tables.md
      - results-synthetic.md
      - results-real.md
      - speed.md
      - limits.md
  - API reference:
      - lightning_njode: api/lightning_njode.md
      - models: api/models.md
      - datamodules: api/datamodules.md
      - datamodules.synthetic: api/synthetic.md
      - callbacks: api/callbacks.md
      - simulator: api/simulator.md
      - files: api/files.md
      - mlflow: api/mlflow.md
  - About:
      - glossary.md
      - architecture.md
      - credits.md
