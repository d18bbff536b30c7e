# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mobile_relay_decision_feedback
defaults:
  - override /link: mobile_relay
  - override /receiver: decision_feedback

seed: 1
receiver:
  iterations: 3
trainer:
  max_steps: 600
  blocks: 64
  learning_rate: 0.08
  loss: both
  snr_db: [3, 33]
  validate_every: 100
