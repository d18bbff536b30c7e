blocks: 2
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
mismatch:
  doppler: 1.0
  noise_db: 0.0
out: multi_relay
precision: single
receiver:
  iterations: 0
  name: soft
seed: 0
snr_db:
- 10.0
stop:
  errors: 1000
  max_blocks: null
  width: 0.05
wandb:
  entity: null
  group: null
  mode: disabled
  name: null
  project: unfolded
weights: null
