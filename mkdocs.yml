site_name: torchft
use_directory_urls: false  # so that the site can be read from the disk
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [tables.css]
hooks: [docs/formulas.py]
markdown_extensions: [tables, {pymdownx.arithmatex: {generic: true}}, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
validation: {anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            inherited_members: true
            members: false
            extensions: [docs/properties.py]
            docstring_options: {warnings: false}
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Tasks: [tasks/sensors.md, tasks/cortex.md, tasks/scan.md, tasks/stack.md]
  - Topics: [concepts.md, partitions.md, denoising.md, kernels.md, learning.md, graphs.md, operators.md, command-line.md, limits.md, gpu.md, own-layers.md, extending.md]
  - Background: [performance.md, support.md, theory.md, paper.md, migrating.md, internals.md]
  - Reference:
      - reference.md
      - reference/top.md
      - reference/nn.md
      - reference/models.md
      - reference/denoisers.md
      - reference/kernels.md
      - reference/filters.md
      - reference/partitions.md
      - reference/shapes.md
      - reference/plot.md
      - reference/testing.md
