site_name: unfolded
site_description: Deep unfolding of channel estimators, in PyTorch
site_dir: build/site
use_directory_urls: false # so that the site also opens from a disk
extra_css: [site.css]
hooks: [scripts/site_pages.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: # the hook turns what this marks into MathML
      { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_options: { warnings: false }
nav:
  - Home: index.md
  - choosing.md
  - results.md
  - Tutorials:
      - tutorials/lista.md
      - tutorials/paper.md
      - tutorials/own-part.md
      - tutorials/own-grid.md
      - tutorials/pusch.md
      - tutorials/measured-channels.md
      - tutorials/sweeps.md
  - Guides:
      - guides/running.md
      - guides/long-runs.md
      - guides/extending.md
      - guides/own-data.md
  - Explanations:
      - explanations/unfolding.md
      - explanations/operator.md
      - explanations/standard.md
      - explanations/soft-and-adaptive.md
      - explanations/designs.md
  - Systems:
      - systems/multi_relay.md
      - systems/mobile_relay.md
      - systems/sfbc_relay.md
      - systems/ofdma_uplink.md
      - systems/single_carrier_relay.md
      - systems/mimo_uplink.md
      - systems/sparse_recovery.md
  - Reference:
      - reference/glossary.md
      - reference/catalogue.md
      - reference/configuration.md
      - reference/python.md
      - reference/base-classes.md
      - reference/receive.md
      - reference/channel-files.md
      - reference/signal-files.md
      - reference/methods.md
      - reference/papers.md
      - reference/tables.md
      - Claims:
          - reference/claims.md
          - he2012: reference/claims/multi_relay.md
          - zhang2012: reference/claims/mobile_relay.md
          - neves2012: reference/claims/sfbc_relay.md
          - zhang2009: reference/claims/ofdma_uplink.md
          - lalos2010: reference/claims/single_carrier_relay.md
      - reference/interface.md
      - api.md
  - contributing.md
