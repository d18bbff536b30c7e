# @package _global_
# Rebuilds the shipped design: unfolded train experiment=multi_relay_soft_design
defaults:
  - override /link: multi_relay
  - override /receiver: soft

seed: 1
weights: pretrained
trainer:
  design: true
  max_steps: 900
  blocks: 192
  learning_rate: 0.04
  snr_db: [7, 31]
  validate_every: 150
  validation_batches: 16
