site_name: gpytorch_epgp
site_description: GPyTorch kernels whose samples solve linear PDEs with constant coefficients exactly
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false

nav:
  - Home: index.md
  - Worked cases:
      - temperature.md
      - sound.md
      - magnetic.md
      - plate.md
      - wall.md
      - pumping.md
  - Check a fit:
      - checks.md
      - sharp-bits.md
  - Reference:
      - equations.md
      - data.md
      - observations.md
      - sensors.md
      - regions.md
      - materials.md
      - integrals.md
      - boundaries.md
      - parameters.md
      - samples.md
      - plotting.md
      - botorch.md
  - For PyTorch users:
      - kernels.md
      - compatibility.md
      - pytorch.md
      - scaling.md
  - api.md
  - Theory and evidence:
      - mathematics.md
      - solver.md
      - benchmarks.md
      - architecture.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/mathml.py

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
