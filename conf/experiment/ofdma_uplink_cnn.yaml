# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=ofdma_uplink_cnn
defaults:
  - override /link: ofdma_uplink
  - override /receiver: cnn

seed: 1
receiver:
  iterations: 0
trainer:
  loss: channel
  max_steps: 300
  blocks: 1
  learning_rate: 0.03
  snr_db: [0, 30]
  validate_every: 100
  validation_batches: 6
  variations:
    - { mismatch: { doppler: 0.5 } }
    - { modulation: 16qam }
