baselines:
- lmmse
- cnn:pretrained
- perfect_csi
blocks: 2
device: cpu
link:
  angle_spread_deg: 15.0
  antenna_rows: null
  antennas: 4
  carrier_hz: 2600000000.0
  channel_file: null
  channel_power: file
  channel_prior: fitted
  channel_splits: contiguous
  clusters: 12
  code_rate: null
  cyclic_prefix: 3
  dc_null: false
  delay_spread_ns: 100.0
  design: null
  frequency_offset: 0.0
  guard_tones:
  - 0
  - 0
  modulation: 16qam
  name: mimo_uplink
  path_delays: rounded
  pilot_power: 0.15
  pilot_symbols:
  - 1
  - 4
  profile: clusters
  rician_k_db: null
  sample_rate_hz: 10000000.0
  snr_as: snr
  speed_km_h: 3.0
  subcarrier_spacing_hz: 120000.0
  subcarriers: 32
  symbols: 6
  timing_offset: 0
  training: orthogonal
  users: 2
mismatch:
  doppler: 1.0
  gain_db: 0.0
  noise_db: 0.0
objective: ber
out: evaluated
precision: single
receiver:
  iterations: null
  name: adaptive
seed: 0
snr_db:
- 10.0
split: test
stop:
  errors: 1000
  max_blocks: null
  width: 0.05
threads: null
vary: null
wandb:
  dir: null
  entity: null
  group: null
  mode: disabled
  name: null
  notes: null
  project: unfolded
  tags: []
weights: pretrained
