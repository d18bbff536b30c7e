# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mobile_relay_soft_dense
defaults:
  - override /link: mobile_relay
  - override /receiver: soft

seed: 1
link:
  modulation: 64qam
receiver:
  iterations: 20
trainer:
  max_steps: 240
  blocks: 8
  learning_rate: 0.03
  snr_db: [14, 44]
  validate_every: 80
  validation_batches: 12
  shared: true
  variations:
    - { modulation: 16qam }
    - { modulation: 64qam }
    - { modulation: 256qam }
    - { modulation: 64qam }
    - { modulation: 8psk }
