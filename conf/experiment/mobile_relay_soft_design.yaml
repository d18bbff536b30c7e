# @package _global_
# Rebuilds the shipped design: unfolded train experiment=mobile_relay_soft_design
defaults:
  - override /link: mobile_relay
  - override /receiver: soft

seed: 1
weights: pretrained
trainer:
  design: true
  max_steps: 360
  blocks: 20
  learning_rate: 0.04
  snr_db: [14, 32]
  validate_every: 120
  validation_batches: 8
