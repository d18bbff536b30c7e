defaults:
  - train
  - _self_

seed: 1
snr_db: [10, 15, 20, 25, 30]
blocks: 4000
baselines: [tikhonov, perfect_csi]

trainer:
  max_steps: 150
  blocks: 96
  learning_rate: 0.1
  snr_db: [8, 32]
