blocks: 2
device: cpu
link:
  channel_file: null
  cyclic_prefix: 15
  delay_spread_ns: 100.0
  doppler_hz: 5000.0
  modulation: qpsk
  multiplexed_pilots: 16
  name: ofdma_uplink
  overlap: 2
  pilot_power: 0.2
  profile: uniform
  sample_rate_hz: 10000000.0
  subcarriers: 64
  symbols: 16
  taps: 3
  training: superimposed
  users: 2
  vary_within_symbol: false
mismatch:
  doppler: 1.0
  noise_db: 0.0
out: ofdma_uplink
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
