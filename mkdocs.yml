site_name: vbmix
site_description: Robust mixture models in JAX
site_dir: build/site
strict: true
use_directory_urls: false # so that it opens from a folder too
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: source/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            show_bases: false
            show_root_heading: true
            show_source: false
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

markdown_extensions:
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Start:
      - index.md
      - examples.md
      - algorithm.md
      - columns.md
      - intervals.md
  - Jobs:
      - jobs.md
      - clustering.md
      - classification.md
      - imputation.md
      - pooling.md
      - outliers.md
  - Models:
      - student.md
      - uncertainty.md
      - wide.md
      - laplace.md
      - gtm.md
      - binned.md
      - radar.md
  - Interfaces:
      - jax.md
      - gradients.md
      - scale.md
      - scikit-learn.md
      - command-line.md
      - file-format.md
      - troubleshooting.md
  - Evidence:
      - quality.md
      - calibration.md
      - benchmarks.md
      - experiments.md
  - Reference:
      - reference.md
      - vbmix: reference/vbmix.md
      - estimators: reference/vbmix.estimators.md
      - plots: reference/vbmix.plots.md
      - io: reference/vbmix.io.md
      - radar: reference/vbmix.radar.md
      - extend: reference/vbmix.extend.md
      - Results: reference/results.md
  - Project:
      - upgrading.md
      - citing.md
      - architecture.md
      - extending.md
