site_name: chitorch
theme: readthedocs
nav:
  - index.md
  - gallery.md
  - options.md
  - data.md
  - losses.md
  - penalties.md
  - constraints.md
  - parafac2.md
  - curves.md
  - judging.md
  - plots.md
  - replicates.md
  - attribution.md
  - identify.md
  - files.md
  - clustering.md
  - migrating.md
  - gpu.md
  - scale.md
  - matmul.md
  - search.md
  - moves.md
  - solvers.md
  - performance.md
  - results.md
  - paper.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
validation:
  anchors: warn
