# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sparse_recovery_amp
defaults:
  - override /link: sparse_recovery
  - override /receiver: amp

seed: 1
receiver:
  iterations: 8
trainer:
  max_steps: 2400
  blocks: 256
  learning_rate: 0.01
  snr_db: [40, 40]
  validate_every: 600
snr_db: [40]
blocks: 2000
