# The manual as a site, for Zensical. Build it with `make docs`, which fills `docs_dir`.
site_name: selfheal
site_description: Event-driven co-simulation of a self-healing distribution grid
docs_dir: build/manual
site_dir: site
use_directory_urls: false  # so that it also opens from the disk

nav:
  - Overview: README.md
  - Contents: docs/index.md
  - Tutorial: docs/tutorial.md
  - Guides:
      - docs/replay-a-log.md
      - docs/stress-a-grid.md
      - docs/study-a-storm.md
      - docs/test-a-controller.md
      - docs/automation.md
      - docs/contingency.md
      - docs/protection.md
      - docs/live.md
      - docs/gym.md
  - Reference:
      - docs/cli.md
      - Inputs:
          - docs/scenarios.md
          - docs/outage-logs.md
          - docs/cases.md
          - docs/own-network.md
          - docs/opendss.md
      - Results:
          - docs/results.md
          - docs/reports.md
          - docs/check.md
          - docs/planner.md
          - docs/campaigns.md
          - docs/reliability.md
          - docs/score.md
      - docs/controllers.md
      - docs/protocol.md
      - docs/python.md
      - docs/glossary.md
  - Models and validation:
      - docs/timeline.md
      - docs/crews.md
      - docs/builtin.md
      - docs/policies.md
      - docs/islands.md
      - docs/power-flow.md
      - docs/three-phase.md
      - docs/model.md
      - docs/validation.md
      - docs/paper.md
      - docs/performance.md
      - Sources of the cases:
          - ieee33: cases/ieee33/SOURCES.md
          - vietnam190: cases/vietnam190/SOURCES.md
          - rbts2: cases/rbts2/SOURCES.md
          - rural9: cases/rural9/SOURCES.md
          - town22: cases/town22/SOURCES.md
          - microgrid: cases/microgrid/SOURCES.md
      - docs/architecture.md

theme:
  font: false  # the pages load nothing from the network
  icon:
    logo: lucide/zap
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [docs/site.css]

validation:
  invalid_links: true
  invalid_link_anchors: true

# No more than plain Markdown has, so that the pages read the same in the repository.
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "!^model_config$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
