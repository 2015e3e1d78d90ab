site_name: pymc-rt
docs_dir: ..
site_dir: ../../site
exclude_docs: /site/
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/outbreak.md
      - tutorials/weekly.md
      - tutorials/nowcast.md
      - tutorials/wastewater.md
      - tutorials/own-model.md
  - How-to guides:
      - choosing.md
      - input-files.md
      - delays.md
      - signals.md
      - regions.md
      - hubs.md
      - point-estimates.md
      - extending.md
      - contributing.md
  - The methods:
      - model.md
      - forecasts.md
      - samplers.md
      - accuracy.md
      - speed.md
      - experiments.md
  - Reference:
      - interface.md
      - reference.md
      - equivalents.md
      - architecture.md
      - changelog.md
