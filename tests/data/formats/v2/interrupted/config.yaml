baselines: []
blocks: 4
device: cpu
link:
  channel_file: null
  channel_power: file
  channel_prior: fitted
  channel_splits: contiguous
  code_rate: null
  cyclic_prefix: 8
  delay_spread_ns: 100.0
  design: null
  doppler_rd: 0.15
  doppler_sr: 0.05
  frequency_offset: 0.0
  modulation: qpsk
  name: multi_relay
  oversampling_rd: 6
  oversampling_sr: 12
  path_delays: rounded
  pilots: 8
  profile: exponential
  relay_backoff_db: null
  relay_powers: null
  rician_k_db: null
  sample_rate_hz: 500000.0
  snr_as: snr
  subcarriers: 32
  taps_rd:
  - 3
  - 2
  taps_sr:
  - 2
  - 3
  timing_offset: 0
  xi: 0.8
out: interrupted
precision: single
receiver:
  iterations: 1
  name: adaptive
seed: 0
snr_db:
- 10.0
threads: null
trainer:
  accumulate: 1
  blocks: 4
  callbacks: null
  design: false
  devices: 1
  learn: null
  learning_rate: 0.05
  loss: bits
  max_steps: 4
  nodes: 1
  optimizer: null
  papr_db: null
  rd_weight: 0.0
  recompute: false
  schedule: end_to_end
  scheduler: null
  shared: false
  snr_db: null
  validate_every: 2
  validation_batches: 1
  variations: []
  window: null
wandb:
  dir: null
  entity: null
  group: null
  mode: disabled
  name: null
  notes: null
  project: unfolded
  tags: []
weights: null
