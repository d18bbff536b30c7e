# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=multi_relay_soft_dense
defaults:
  - override /link: multi_relay
  - override /receiver: soft

seed: 1
link:
  modulation: 64qam
receiver:
  iterations: 20
trainer:
  max_steps: 360
  blocks: 64
  learning_rate: 0.03
  snr_db: [14, 44]
  validate_every: 120
  validation_batches: 16
  shared: true
  variations:
    - { modulation: 16qam }
    - { modulation: 64qam }
    - { modulation: 256qam }
    - { modulation: 64qam }
    - { modulation: 8psk }
