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
  - docs/tools/notebooks.py
watch: [notebooks, swath]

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
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css: [style.css]
extra:
  polyfills: [iframe-worker.js]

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
  - offline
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
  - Start:
      - Home: index.md
      - notebooks/getting_started.md
      - choosing.md
  - Examples:
      - gallery.md
      - A stack of images: notebooks/image_stack.md
      - Counts and binary data: notebooks/counts_and_binary.md
      - Fusion: notebooks/fusion.md
      - Terrain and regions: notebooks/gap_filling.md
      - Your own PyMC model: notebooks/own_model.md
      - Cloud fraction: notebooks/clouds.md
      - Rain: notebooks/rain.md
      - Global grids: notebooks/global_grids.md
      - EHM against BHM: notebooks/ehm_against_bhm.md
  - Guides:
      - Everyday use:
          - Interface: interface.md
          - Files: files.md
          - Validation: validation.md
          - Saved fits: saved-fits.md
          - Command line: cli.md
          - Troubleshooting: troubleshooting.md
      - Going further:
          - Inference: inference.md
          - Working with PyMC: pymc.md
          - Scaling: scaling.md
          - Dask: dask.md
          - Architecture: architecture.md
  - Models:
      - MRAModel:
          - Gaussian fields: mra.md
          - Stacks and long records: stacks.md
          - Counts and other families: families.md
          - Footprints and fusion: footprints.md
      - Other models:
          - Spatial random effects: sre.md
          - Cloud: cloud.md
          - Mass-balanced tree: tree.md
          - Rain: rain.md
      - Your own model:
          - Gaussian processes: gp.md
          - Blocks: blocks.md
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
