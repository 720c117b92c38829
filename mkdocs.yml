site_name: nlmebayes
site_description: Nonlinear mixed-effects models by likelihood approximations and MCMC, side by side
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - tables
  - fenced_code
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Using it:
      - models.md
      - data.md
      - methods.md
      - choosing-a-method.md
      - comparing.md
      - inference.md
      - bayesian.md
      - studies.md
      - command-line.md
      - coming-from.md
      - troubleshooting.md
  - Reference:
      - api.md
      - formats.md
      - performance.md
      - architecture.md
