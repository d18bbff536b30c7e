# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=single_carrier_relay_hybrid_refined
defaults:
  - override /link: single_carrier_relay
  - override /receiver: hybrid_refined

seed: 1
receiver:
  iterations: 0
trainer:
  max_steps: 500
  blocks: 16
  loss: both
  validate_every: 100
  validation_batches: 16
