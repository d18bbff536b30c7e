baselines: []
blocks: 4
device: cpu
link:
  channel_file: null
  cyclic_prefix: 8
  delay_spread_ns: 100.0
  doppler_rd: 0.15
  doppler_sr: 0.05
  modulation: qpsk
  name: multi_relay
  oversampling_rd: 6
  oversampling_sr: 12
  pilots: 8
  profile: exponential
  sample_rate_hz: 500000.0
  subcarriers: 32
  taps_rd:
  - 3
  - 2
  taps_sr:
  - 2
  - 3
  xi: 0.8
out: interrupted
precision: single
receiver:
  iterations: 1
  name: vi
  penalty: null
  penalty_matrix: identity
  threshold: 0.0001
seed: 0
snr_db:
- 10.0
trainer:
  accumulate: 2
  blocks: 4
  devices: 1
  learn: null
  learning_rate: 0.05
  loss: bits
  max_steps: 7
  nodes: 1
  schedule: end_to_end
  shared: false
  snr_db: null
  validate_every: 2
  validation_batches: 1
  variations: []
wandb:
  entity: null
  group: null
  mode: disabled
  name: null
  project: unfolded
weights: null
