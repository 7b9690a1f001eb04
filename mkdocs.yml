site_name: pkf-blocks
site_description: Periodic Kalman filters as compiled, composable blocks
theme:
  name: readthedocs
  highlightjs: false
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
  - Start here:
      - tutorial-data.md
      - tutorial-control.md
      - coming-from.md
      - conventions.md
  - Models:
      - design.md
      - plants.md
      - analysis.md
      - forms.md
  - Filters:
      - filters.md
      - measurements.md
      - delays.md
      - chandrasekhar.md
      - pipelines.md
  - Data:
      - dates.md
      - records.md
      - fitting.md
      - backtests.md
      - scaling.md
  - Loops and export:
      - servos.md
      - control-loops.md
      - c-export.md
      - gnuradio.md
      - saving.md
  - Reference:
      - api.md
      - systems.md
      - pkf_blocks.md
      - performance.md
      - compilation.md
      - limits.md
      - papers.md
      - contributing.md
