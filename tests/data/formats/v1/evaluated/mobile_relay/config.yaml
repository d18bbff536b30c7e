blocks: 2
device: cpu
link:
  channel_file: null
  cyclic_prefix: 8
  delay_spread_ns: 100.0
  doppler_destination_hz: 0.0
  doppler_relay_hz: 1000.0
  doppler_source_hz: 1000.0
  modulation: qpsk
  name: mobile_relay
  profile: uniform
  relay_gain: 0.7071
  sample_rate_hz: 1000000.0
  subblocks: 4
  subcarriers: 64
  taps_rd: 3
  taps_sr: 2
  training: optimal
mismatch:
  doppler: 1.0
  noise_db: 0.0
out: mobile_relay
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
