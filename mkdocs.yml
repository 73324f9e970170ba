# `make docs` builds this. The hooks add the README, the API reference and the navigation.
site_name: torchtt
site_dir: build/site
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/

# The site opens from the disk and loads nothing from the network.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            extensions: [docs/site/examples.py]
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
