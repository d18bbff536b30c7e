# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sparse_recovery_ista
defaults:
  - override /link: sparse_recovery
  - override /receiver: ista

seed: 1
receiver:
  iterations: 15
trainer:
  max_steps: 1500
  blocks: 256
  learning_rate: 0.02
  snr_db: [40, 40]
  validate_every: 500
snr_db: [40]
blocks: 2000
