# mkdocs build --strict -f docs/site/mkdocs.yml
site_name: dmptorch
site_description: Learn who transmits to whom, and how strongly, from partly observed cascades
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  /site/*
  !/site/style.css
use_directory_urls: false  # so that the built pages can be opened from disk
hooks: [hooks.py]
watch: [../../README.md, ../../dmptorch]
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the pages load nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

nav:
  - Home: index.md
  - Tutorials:
      - first-fit.md
      - households.md
      - outbreaks.md
      - ward.md
      - new-process.md
      - online-cascades.md
      - training.md
      - edges.md
      - paper.md
  - Guides:
      - methods.md
      - data.md
      - models.md
      - regression.md
      - contagion.md
      - uncertainty.md
      - plots.md
      - design.md
      - scale.md
      - performance.md
  - Background:
      - glossary.md
      - how-it-works.md
      - architecture.md
  - Reference:
      - reference/index.md
      - reference/data.md
      - reference/files.md
      - reference/models.md
      - reference/fitting.md
      - reference/methods.md
      - reference/analysis.md
      - reference/plots.md
      - reference/results.md
      - reference/commands.md
