# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=single_carrier_relay_soft_dense
defaults:
  - override /link: single_carrier_relay
  - override /receiver: soft

seed: 1
link:
  modulation: 64qam
receiver:
  iterations: 9
trainer:
  max_steps: 150
  blocks: 4
  learning_rate: 0.06
  snr_db: [10, 40]
  validate_every: 50
  validation_batches: 8
  shared: true
  window: 3
  loss: both
  variations:
    - { modulation: 16qam }
    - { modulation: 8psk }
