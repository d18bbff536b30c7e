# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mimo_uplink_cnn
defaults:
  - override /link: mimo_uplink
  - override /receiver: cnn

seed: 1
link:
  profile: umi
  antennas: 1 # it treats each antenna on its own, so more would only repeat the same delays
receiver:
  iterations: 0
trainer:
  loss: channel
  max_steps: 2800
  blocks: 4
  learning_rate: 0.03
  snr_db: [-12, 15]
  validate_every: 700
  validation_batches: 12
