# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=sfbc_relay_cnn
defaults:
  - override /link: sfbc_relay
  - override /receiver: cnn

seed: 1
receiver:
  iterations: 0
trainer:
  loss: channel
  max_steps: 900
  blocks: 8
  learning_rate: 0.03
  snr_db: [0, 18]
  validate_every: 300
  validation_batches: 8
  variations:
    - { scenario: 2 }
    - { relay_backoff_db: 3 }
    - { scenario: 2, modulation: 16qam }
