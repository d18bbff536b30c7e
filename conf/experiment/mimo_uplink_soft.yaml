# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mimo_uplink_soft
# They are the baseline of mimo_uplink_soft_design, so the two recipes must stay alike.
defaults:
  - override /link: mimo_uplink
  - override /receiver: soft

seed: 1
link:
  pilot_symbols: [6] # the fewest, which leave the most room for data
  subcarriers: 96
  cyclic_prefix: 7
receiver:
  iterations: 8
trainer:
  max_steps: 360
  blocks: 1
  learning_rate: 0.04
  snr_db: [-2, 22]
  validate_every: 120
  validation_batches: 6
