# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=ofdma_uplink_adaptive
defaults:
  - override /link: ofdma_uplink
  - override /receiver: adaptive

seed: 1
receiver:
  iterations: 7
trainer:
  max_steps: 90
  blocks: 1
  learning_rate: 0.02
  snr_db: [0, 30]
  validate_every: 30
  validation_batches: 6
  loss: both
  window: 3
  shared: true
  variations:
    - { mismatch: { doppler: 0.5 } }
    - { modulation: 16qam }
