site_name: pkf-blocks
site_description: Periodic Kalman filters as compiled, composable blocks
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]

nav:
  - Home: index.md
  - Start:
      - tutorial-filter.md
      - A controller: tutorial-control.md
      - A forecast: tutorial-data.md
      - coming-from.md
      - conventions.md
      - glossary.md
  - Models:
      - Models and steady gains: design.md
      - plants.md
      - Analysis: analysis.md
      - servos.md
      - forms.md
  - Filtering:
      - filters.md
      - measurements.md
      - times.md
      - nonlinear.md
      - delays.md
      - pipelines.md
      - chandrasekhar.md
  - Data:
      - records.md
      - dates.md
      - forecasting.md
      - backtests.md
      - fitting.md
      - scaling.md
  - Deploying:
      - control-loops.md
      - c-export.md
      - gnuradio.md
      - saving.md
  - Explanation:
      - numerics.md
      - compilation.md
      - performance.md
      - papers.md
  - Reference:
      - api.md
      - systems.md
      - pkf_blocks.md
      - limits.md
  - Maintainers:
      - contributing.md
