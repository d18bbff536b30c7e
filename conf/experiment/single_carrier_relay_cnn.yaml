# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=single_carrier_relay_cnn
defaults:
  - override /link: single_carrier_relay
  - override /receiver: cnn

seed: 1
receiver:
  iterations: 0
trainer:
  loss: channel
  max_steps: 3000
  blocks: 8
  learning_rate: 0.03
  snr_db: [0, 40]
  validate_every: 1000
  validation_batches: 12
  variations:
    - { relay_backoff_db: 3 }
    - { modulation: 16qam }
