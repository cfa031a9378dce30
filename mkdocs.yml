site_name: swath
site_description: Hierarchical Bayesian models for large spatial and satellite data, in PyMC
# Links then name files, so the built site can be read from disk.
use_directory_urls: false

# `make docs` is strict, so each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: tools/
hooks:
  - docs/tools/commands.py

theme:
  name: material
  # The reader's own fonts, so that no page asks the network for anything.
  font: false
  palette:
    primary: blue grey
    accent: deep orange
  icon:
    logo: material/satellite-variant
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
extra_css: [style.css]

markdown_extensions:
  - admonition
  - attr_list
  - def_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: null
            filters: ["!^_", "!^(rv_op|logp|support_point)$"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Choosing: choosing.md
  - Models:
      - Gaussian fields: mra.md
      - Stacks and long records: stacks.md
      - Counts and other families: families.md
      - Footprints and fusion: footprints.md
      - Spatial random effects: sre.md
      - Cloud: cloud.md
      - Mass-balanced tree: tree.md
      - Rain: rain.md
  - Blocks:
      - Gaussian processes: gp.md
      - Low-rank blocks: blocks.md
  - Guides:
      - Interface: interface.md
      - Inference: inference.md
      - Working with PyMC: pymc.md
      - Validation: validation.md
      - Files: files.md
      - Saved fits: saved-fits.md
      - Command line: cli.md
      - Scaling: scaling.md
      - Dask: dask.md
      - Troubleshooting: troubleshooting.md
  - API reference:
      - Every model: reference/models.md
      - MRAModel: reference/mra.md
      - SREModel: reference/sre.md
      - CloudModel: reference/cloud.md
      - TreeModel: reference/tree.md
      - RainModel: reference/rain.md
      - Fit: reference/fit.md
      - reference/files.md
      - reference/validation.md
      - reference/inference.md
      - swath.gp: reference/gp.md
      - reference/blocks.md
      - reference/geometry.md
      - reference/commands.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - Calibration: calibration.md
      - Replications: replications.md
      - Data sets: data.md
  - Architecture: architecture.md
