site_name: nlox_ctrl
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: "*.py"
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(record|tape|trace|identity|signals|model|probe|close_loop|check_embeddable|statuses)$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - troubleshooting.md
  - Tasks:
      - model.md
      - plants.md
      - timing.md
      - identify.md
      - fmu.md
      - logs.md
      - rotation.md
      - service.md
      - live.md
      - torch.md
      - loop.md
      - learned-control.md
      - hardware.md
  - Judging an observer:
      - judging.md
      - trust.md
      - comparing.md
      - diagnose.md
      - sweeps.md
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
  - Reference:
      - commands.md
      - glossary.md
      - reading.md
      - formats.md
      - api.md
      - architecture.md
