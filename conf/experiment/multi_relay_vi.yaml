# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=multi_relay_vi
defaults:
  - override /link: multi_relay
  - override /receiver: vi

seed: 1
receiver:
  iterations: 4
trainer:
  max_steps: 800
  blocks: 192
  learning_rate: 0.04
  snr_db: [3, 33]
  validate_every: 100
  validation_batches: 16
