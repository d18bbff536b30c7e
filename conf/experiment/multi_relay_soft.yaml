# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=multi_relay_soft
defaults:
  - override /link: multi_relay
  - override /receiver: soft

seed: 1
receiver:
  iterations: 8
trainer:
  max_steps: 1500
  blocks: 192
  learning_rate: 0.04
  snr_db: [3, 35]
  validate_every: 100
  validation_batches: 16
