# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sparse_recovery_amp
defaults:
  - override /link: sparse_recovery
  - override /receiver: amp

seed: 1
receiver:
  iterations: 8
trainer:
  max_steps: 1200
  blocks: 256
  learning_rate: 0.02
  snr_db: [40, 40]
  validate_every: 600
  variations: # blocks with many active entries are rare, and decide the mean error
    - { active: 0.125 }
snr_db: [40]
blocks: 2000
