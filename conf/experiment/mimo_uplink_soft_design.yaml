# @package _global_
# Rebuilds the shipped design: unfolded train experiment=mimo_uplink_soft_design
defaults:
  - override /link: mimo_uplink
  - override /receiver: soft

seed: 1
link:
  training: superimposed
  subcarriers: 96 # a slice of the band, for speed; the design fits any number of tones
  cyclic_prefix: 7
receiver:
  iterations: 8
trainer:
  design: true
  max_steps: 360
  blocks: 1
  learning_rate: 0.04
  snr_db: [-2, 22]
  validate_every: 120
  validation_batches: 6
