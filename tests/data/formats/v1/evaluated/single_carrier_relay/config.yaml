blocks: 2
device: cpu
link:
  block_length: 16
  channel_file: null
  cyclic_prefix: 8
  data_blocks: 10
  delay_spread_ns: 100.0
  modulation: qpsk
  name: single_carrier_relay
  pilots: 4
  placement: optimal
  profile: uniform
  relay_snr_db: 10.0
  relays: 2
  sample_rate_hz: 10000000.0
  taps: 2
  training_blocks: 4
mismatch:
  doppler: 1.0
  noise_db: 0.0
out: single_carrier_relay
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
