# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mobile_relay_adaptive
defaults:
  - override /link: mobile_relay
  - override /receiver: adaptive

seed: 1
receiver:
  iterations: 12
trainer:
  max_steps: 180
  blocks: 12
  learning_rate: 0.03
  snr_db: [0, 40]
  validate_every: 60
  validation_batches: 16
  loss: both
  window: 3
  shared: true
  variations:
    - { frequency_offset: 0.5, timing_offset: 4 }
    - { relay_backoff_db: 3 }
    - { modulation: 64qam }
