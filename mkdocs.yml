site_name: ophyd-specdemod
site_description: Fast scanning NV magnetometry by spectrum demodulation, for Bluesky
site_dir: build/site
# So that the built pages open from a folder, with no server.
use_directory_urls: false

theme:
  name: readthedocs
  # It would be loaded from the web. Pygments colours the code instead.
  highlightjs: false
extra_css: [site.css]

hooks: [.ci/site_hooks.py]
watch: [ophyd_specdemod, plans, callbacks, examples]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

nav:
  - index.md
  - Tutorial:
      - tutorial.md
      - bench.md
  - "How to: set up":
      - which-rack.md
      - wiring.md
      - check.md
      - odmr-spectrum.md
      - tune-power.md
      - calibration.md
      - lag-and-drift.md
      - sensitivity.md
  - "How to: measure":
      - imaging.md
      - tracking.md
      - adaptive.md
      - frames.md
      - follow-scan.md
      - gradiometry.md
      - long-scans.md
      - symptoms.md
  - "How to: use the data":
      - viewer.md
      - storage.md
      - reprocessing.md
      - export.md
      - reconstruction.md
      - analyze.md
  - "How to: extend":
      - new-plan.md
      - adding-an-instrument.md
      - facility.md
      - contributing.md
  - Explanation:
      - method.md
      - error-budget.md
      - architecture.md
  - Reference:
      - commands.md
      - detector.md
      - setup.md
      - simulator.md
      - drivers.md
      - format.md
      - analyze-rules.md
      - figures.md
      - api.md
      - glossary.md
