# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sfbc_relay_adaptive
defaults:
  - override /link: sfbc_relay
  - override /receiver: adaptive

seed: 1
receiver:
  iterations: 4
trainer:
  max_steps: 300
  blocks: 16
  learning_rate: 0.02
  snr_db: [0, 18]
  validate_every: 100
  validation_batches: 12
  loss: both
  shared: true
  variations:
    - { scenario: 2 }
    - { relay_backoff_db: 3 }
    - { scenario: 2, modulation: 16qam }
