# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=multi_relay_cnn
defaults:
  - override /link: multi_relay
  - override /receiver: cnn

seed: 1
receiver:
  iterations: 0
trainer:
  loss: channel
  max_steps: 1500
  blocks: 48
  learning_rate: 0.03
  snr_db: [3, 40]
  validate_every: 500
  validation_batches: 18
  variations:
    - { frequency_offset: 0.5, timing_offset: 4 }
    - { relay_backoff_db: 3 }
    - { mismatch: { doppler: 0.5 } }
    - { modulation: 16qam }
    - { modulation: 64qam }
