# @package _global_
# Rebuilds the shipped design: unfolded train experiment=sfbc_relay_soft_design
defaults:
  - override /link: sfbc_relay
  - override /receiver: soft

seed: 1
weights: pretrained
trainer:
  design: true
  max_steps: 150
  blocks: 24
  learning_rate: 0.05
  snr_db: [0, 12]
  validate_every: 75
  validation_batches: 8
