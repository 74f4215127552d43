site_name: exframe
site_description: Forecast whether wind, rain or heat will exceed a threshold
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/reference.py]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The plug-in folders are read where they lie, so heads stands for exframe.heads.
          paths: [.]
          options:
            filters: public
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
            docstring_options: {warn_missing_types: false}
nav:
  - Start:
      - index.md
      - tutorial.md
      - concepts.md
      - glossary.md
  - Your data:
      - station-data.md
      - ensemble-data.md
      - weather-models.md
      - files.md
      - fields.md
  - Published data sets:
      - datasets/knmi.md
      - datasets/meteonet.md
      - datasets/euppbench.md
      - datasets/era5.md
  - Running:
      - configuration.md
      - events.md
      - lightning.md
      - scaling.md
  - Models:
      - models.md
      - heads.md
      - writing-a-head.md
      - extending.md
  - Scores and warnings:
      - scores.md
      - verifying.md
      - power-mean.md
      - warnings.md
  - Results:
      - results/arena.md
      - results/knmi.md
      - results/ensembles.md
      - results/meteonet.md
      - results/era5.md
      - results/studies.md
      - benchmarks.md
  - The project:
      - api.md
      - departures.md
      - architecture.md
