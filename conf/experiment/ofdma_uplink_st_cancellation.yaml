# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=ofdma_uplink_st_cancellation
defaults:
  - override /link: ofdma_uplink
  - override /receiver: st_cancellation

seed: 1
receiver:
  iterations: 3
trainer:
  max_steps: 500
  blocks: 2
  loss: both
  validate_every: 100
