site_name: jaxtmm
theme:
  name: readthedocs
  highlightjs: true
validation:
  anchors: warn
nav:
  - Overview: index.md
  - Choosing a model and a method: choosing.md
  - Conventions: conventions.md
  - Ready-made models: catalog.md
  - Linear models: linear.md
  - Long seasons and many channels: large.md
  - Switching and hidden Markov models: switching.md
  - Nonlinear models and particles: nonlinear.md
  - Outliers: outliers.md
  - Counts: counts.md
  - Fitting: fitting.md
  - Learning through a filter: derivatives.md
  - Bayesian fitting: bayesian.md
  - Batches and devices: batches.md
  - Tables, ids and dates: tables.md
  - Plots: plots.md
  - Saving: saving.md
  - Precision: precision.md
  - Working with the rest of JAX: jax.md
  - Your own model or method: extending.md
  - Moving from other libraries: migrating.md
  - Kernels: kernels.md
  - GPUs: gpu.md
  - Performance: performance.md
  - Architecture: architecture.md
  - API reference: reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
