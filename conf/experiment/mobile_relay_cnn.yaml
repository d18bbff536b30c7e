# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mobile_relay_cnn
defaults:
  - override /link: mobile_relay
  - override /receiver: cnn

seed: 1
receiver:
  iterations: 0
trainer:
  loss: channel
  max_steps: 480
  blocks: 6
  learning_rate: 0.03
  snr_db: [0, 40]
  validate_every: 160
  validation_batches: 8
  variations:
    - { frequency_offset: 0.5, timing_offset: 4 }
    - { relay_backoff_db: 3 }
    - { modulation: 64qam }
