site_name: unfolded
site_description: Deep unfolding of channel estimators on relay links, in PyTorch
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
  - index.md
  - Using it:
      - getting-started.md
      - python.md
      - parts.md
      - own-grid.md
      - pusch.md
      - any-grid.md
      - your-own-data.md
      - measured-channels.md
      - long-runs.md
      - configuration.md
  - Methods and results:
      - unfolding.md
      - soft-and-adaptive.md
      - standard.md
      - results.md
      - withheld.md
      - designs.md
      - learned-priors.md
      - speed.md
  - Systems:
      - systems/multi_relay.md
      - systems/mobile_relay.md
      - systems/sfbc_relay.md
      - systems/ofdma_uplink.md
      - systems/single_carrier_relay.md
      - systems/mimo_uplink.md
      - systems/sparse_recovery.md
      - claims.md
  - Building on it:
      - extending.md
      - architecture.md
      - api.md
