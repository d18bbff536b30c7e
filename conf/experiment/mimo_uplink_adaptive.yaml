# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mimo_uplink_adaptive
defaults:
  - override /link: mimo_uplink
  - override /receiver: adaptive

seed: 1
link:
  profile: umi
receiver:
  iterations: 2
trainer:
  loss: both
  shared: true
  max_steps: 630
  blocks: 1
  learning_rate: 0.012
  snr_db: [-12, 15]
  variations:
    - {}
    - {users: 3, antennas: 8, speed_km_h: 60}
    - {}
    - {users: 2, training: superimposed}
    - {users: 6, antennas: 4, subcarriers: 144, cyclic_prefix: 10, speed_km_h: 120}
    - {}
  validate_every: 315
  validation_batches: 7
