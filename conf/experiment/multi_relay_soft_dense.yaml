# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=multi_relay_soft_dense
defaults:
  - override /link: multi_relay
  - override /receiver: soft

seed: 1
link:
  modulation: 64qam
receiver:
  iterations: 42
trainer:
  max_steps: 360
  blocks: 40
  learning_rate: 0.06
  snr_db: [22, 46]
  validate_every: 120
  validation_batches: 10
  shared: true
  window: 3
  loss: both
  variations:
    - { modulation: 16qam }
    - { modulation: 64qam }
    - { modulation: 64qam }
