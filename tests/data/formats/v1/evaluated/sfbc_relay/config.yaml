blocks: 2
device: cpu
link:
  channel_file: null
  cyclic_prefix: 256
  delay_spread_ns: 100.0
  modulation: qpsk
  name: sfbc_relay
  pilot_spacing: 4
  profile: itu_ped_a
  relay_csi: estimated
  sample_rate_hz: 10000000.0
  scenario: 1
  subcarriers: 64
  taps: 4
mismatch:
  doppler: 1.0
  noise_db: 0.0
out: sfbc_relay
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
