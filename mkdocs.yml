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
  - Reference:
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
  - Evidence:
      - Benchmarks: benchmarks.md
      - Calibration: calibration.md
      - Replications: replications.md
      - Data sets: data.md
  - Architecture: architecture.md
