# @package _global_
# Rebuilds the shipped design: unfolded train experiment=single_carrier_relay_soft_design
defaults:
  - override /link: single_carrier_relay
  - override /receiver: soft

seed: 1
weights: pretrained
link:
  relay_power: 0.0 # at any fixed power, the noise that these relays forward is an error floor
trainer:
  design: true
  max_steps: 200
  blocks: 8
  learning_rate: 0.04
  snr_db: [0, 30]
  validate_every: 100
  validation_batches: 12
