# @package _global_
# Learns a design with the relays on. The shipped one is single_carrier_relay_no_relays.
defaults:
  - override /link: single_carrier_relay
  - override /receiver: soft

seed: 1
weights: pretrained
trainer:
  design: true
  max_steps: 200
  blocks: 8
  learning_rate: 0.04
  snr_db: [0, 30]
  validate_every: 100
  validation_batches: 12
