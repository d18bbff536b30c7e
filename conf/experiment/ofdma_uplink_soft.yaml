# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=ofdma_uplink_soft
defaults:
  - override /link: ofdma_uplink
  - override /receiver: soft

seed: 1
receiver:
  iterations: 6
trainer:
  max_steps: 200
  blocks: 1
  learning_rate: 0.04
  loss: both
  validation_batches: 6
