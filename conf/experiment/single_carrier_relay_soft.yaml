# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=single_carrier_relay_soft
defaults:
  - override /link: single_carrier_relay
  - override /receiver: soft

seed: 1
receiver:
  iterations: 4
trainer:
  max_steps: 400
  blocks: 8
  learning_rate: 0.04
  loss: both
  validate_every: 100
  validation_batches: 12
