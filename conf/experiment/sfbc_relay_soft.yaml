# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sfbc_relay_soft
defaults:
  - override /link: sfbc_relay
  - override /receiver: soft

seed: 1
receiver:
  iterations: 3
trainer:
  max_steps: 400
  blocks: 24
  learning_rate: 0.04
  loss: both
  variations: [{pilot_spacing: 16}, {profile: itu_ped_b}]
  validate_every: 100
  validation_batches: 12
