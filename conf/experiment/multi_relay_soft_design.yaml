# @package _global_
# Rebuilds the shipped design: unfolded train experiment=multi_relay_soft_design
defaults:
  - override /link: multi_relay
  - override /receiver: soft

seed: 1
receiver:
  iterations: 12
trainer:
  design: true
  max_steps: 1200
  blocks: 160
  learning_rate: 0.04
  snr_db: [7, 30]
  validate_every: 200
  validation_batches: 16
