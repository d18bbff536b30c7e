# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=ofdma_uplink_soft_dense
defaults:
  - override /link: ofdma_uplink
  - override /receiver: soft

seed: 1
link:
  modulation: 64qam
receiver:
  iterations: 9
trainer:
  max_steps: 48
  blocks: 1
  learning_rate: 0.06
  snr_db: [14, 36]
  validate_every: 16
  validation_batches: 4
  shared: true
  window: 3
  loss: both
  variations:
    - { modulation: 16qam }
    - { modulation: 64qam }
