# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mobile_relay_soft
defaults:
  - override /link: mobile_relay
  - override /receiver: soft

seed: 1
receiver:
  iterations: 10
trainer:
  max_steps: 700
  blocks: 24
  learning_rate: 0.03
  loss: both
  snr_db: [6, 35]
  validate_every: 100
  validation_batches: 16
