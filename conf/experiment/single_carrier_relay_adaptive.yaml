# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=single_carrier_relay_adaptive
defaults:
  - override /link: single_carrier_relay
  - override /receiver: adaptive

seed: 1
receiver:
  iterations: 6
trainer:
  max_steps: 180
  blocks: 6
  learning_rate: 0.03
  snr_db: [0, 40]
  validate_every: 60
  validation_batches: 12
  loss: both
  window: 3
  shared: true
  variations:
    - { relay_backoff_db: 3 }
    - { modulation: 16qam }
