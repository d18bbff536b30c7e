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
    iterations: 10
trainer:
  max_steps: 2400
  blocks: 4
  learning_rate: 0.025
  snr_db: [9, 19]
  validate_every: 1200
  validation_batches: 36
  # At high SNR the errors come from rare, nearly singular channels. These make them common.
  variations:
    - { antennas: 7 }
    - { antenna_correlation: 0.7 }
    - { antennas: 7 }
    - { users: 4, antennas: 4 }
    - { antennas: 7, antenna_correlation: 0.4 }
snr_db: [6, 11, 16]
blocks: 200
