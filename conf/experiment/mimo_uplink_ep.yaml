# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mimo_uplink_ep
defaults:
  - override /link: mimo_uplink
  - override /receiver: true_channel+ep

seed: 1
link:
  profile: iid
  users: 8
  antennas: 8
  subcarriers: 16
  cyclic_prefix: 0
  symbols: 7
  pilot_symbols: [0]
receiver:
  detector:
    form: real
    iterations: 12
trainer:
  max_steps: 3600
  blocks: 8
  learning_rate: 0.02
  snr_db: [8, 17]
  validate_every: 900
  validation_batches: 32
  variations:
    - {}
    - {}
    - { antenna_correlation: 0.6 }
    - {}
    - {}
    - {}
    - { users: 4, antennas: 4 }
snr_db: [6, 11, 16]
blocks: 200
