# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sfbc_relay_pilot_data
defaults:
  - override /link: sfbc_relay
  - override /receiver: pilot_data

seed: 1
receiver:
  iterations: 3
trainer:
  max_steps: 600
  blocks: 64
  loss: channel
  variations: [{pilot_spacing: 16}, {profile: itu_ped_b}]
  validate_every: 100
  validation_batches: 12
