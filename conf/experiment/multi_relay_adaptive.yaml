# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=multi_relay_adaptive
defaults:
  - override /link: multi_relay
  - override /receiver: adaptive

seed: 1
receiver:
  iterations: 12
trainer:
  max_steps: 360
  blocks: 96
  learning_rate: 0.03
  snr_db: [3, 40]
  validate_every: 120
  validation_batches: 24
  window: 3
  shared: true
  variations:
    - { frequency_offset: 0.5, timing_offset: 4 }
    - { relay_backoff_db: 3 }
    - { mismatch: { doppler: 0.5 } }
    - { modulation: 16qam }
    - { modulation: 64qam }
