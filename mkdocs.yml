site_name: chitorch
theme: readthedocs
nav:
  - Start: [index.md, gallery.md, migrating.md]
  - Fit:
      - options.md
      - data.md
      - losses.md
      - penalties.md
      - constraints.md
      - parafac2.md
      - moves.md
      - attribution.md
      - clustering.md
      - curves.md
      - matmul.md
      - files.md
  - Judge: [judging.md, plots.md, replicates.md, identify.md]
  - Scale: [performance.md, rows.md, gpu.md, scale.md]
  - How it works: [search.md, solvers.md, results.md, paper.md, architecture.md]
  - Reference: [api.md]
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
