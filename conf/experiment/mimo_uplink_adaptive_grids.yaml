# @package _global_
# Rebuilds the shipped weights: unfolded train experiment=mimo_uplink_adaptive_grids
defaults:
  - override /link: mimo_uplink
  - override /receiver: adaptive

seed: 1
link:
  profile: umi
receiver:
  iterations: 2
trainer:
  loss: both
  shared: true
  max_steps: 1250
  blocks: 1
  learning_rate: 0.012
  snr_db: [-12, 18]
  # Layouts, sizes, modulations and offsets drawn at random, between slots of UMi.
  variations:
    - {users: 3, antennas: 16, subcarriers: 48, cyclic_prefix: 3, profile: tdl_c,
       delay_spread_ns: 100, angle_spread_deg: 90, speed_km_h: 120, modulation: 16qam,
       training: dmrs, dmrs_type: 2, pilot_symbols: [2], timing_offset: 1}
    - {users: 1, antennas: 1, subcarriers: 48, cyclic_prefix: 3, profile: tdl_c,
       delay_spread_ns: 30, angle_spread_deg: 90, speed_km_h: 200, modulation: qpsk,
       training: dmrs, dmrs_type: 1, pilot_symbols: [2, 11], timing_offset: 1}
    - {users: 3, antennas: 8, speed_km_h: 60}
    - {users: 3, antennas: 8, subcarriers: 288, cyclic_prefix: 20, profile: tdl_b,
       delay_spread_ns: 300, angle_spread_deg: 15, speed_km_h: 200, modulation: 16qam,
       training: dmrs, dmrs_type: 2, pilot_symbols: [2, 11], frequency_offset: 0.03}
    - {users: 1, antennas: 16, subcarriers: 144, cyclic_prefix: 10, profile: clusters,
       delay_spread_ns: 300, angle_spread_deg: 90, speed_km_h: 200, modulation: 64qam,
       training: dmrs, dmrs_type: 1, pilot_symbols: [2], dmrs_empty_groups: 1}
    - {}
    - {users: 6, antennas: 4, subcarriers: 288, cyclic_prefix: 20, profile: clusters,
       delay_spread_ns: 100, angle_spread_deg: 90, speed_km_h: 3, modulation: 16qam}
    - {users: 1, antennas: 8, subcarriers: 72, cyclic_prefix: 5, profile: clusters,
       delay_spread_ns: 100, angle_spread_deg: 15, speed_km_h: 200, modulation: 16qam,
       training: dmrs, dmrs_type: 2, pilot_symbols: [2, 5, 8, 11], dmrs_empty_groups: 1, timing_offset: 2}
    - {users: 2, training: superimposed}
    - {users: 1, antennas: 8, subcarriers: 480, cyclic_prefix: 34, profile: tdl_a,
       delay_spread_ns: 100, angle_spread_deg: 90, speed_km_h: 200, modulation: 16qam,
       training: dmrs, dmrs_type: 1, pilot_symbols: [2, 11], dmrs_empty_groups: 1}
    - {users: 2, antennas: 16, subcarriers: 288, cyclic_prefix: 20, profile: tdl_b,
       delay_spread_ns: 100, angle_spread_deg: 90, speed_km_h: 3, modulation: 16qam,
       training: dmrs, dmrs_type: 2, dmrs_length: 2, pilot_symbols: [2, 10], frequency_offset: 0.03}
    - {}
    - {users: 1, antennas: 2, subcarriers: 72, cyclic_prefix: 5, profile: clusters,
       delay_spread_ns: 30, angle_spread_deg: 90, speed_km_h: 200, modulation: 16qam,
       training: dmrs, dmrs_type: 1, pilot_symbols: [2, 7, 11]}
    - {users: 2, antennas: 8, subcarriers: 48, cyclic_prefix: 3, profile: clusters,
       delay_spread_ns: 100, angle_spread_deg: 90, speed_km_h: 30, modulation: 64qam,
       timing_offset: 1}
    - {users: 6, antennas: 4, subcarriers: 144, cyclic_prefix: 10, speed_km_h: 120}
    - {users: 2, antennas: 4, subcarriers: 48, cyclic_prefix: 3, profile: clusters,
       delay_spread_ns: 600, angle_spread_deg: 15, speed_km_h: 30, modulation: 16qam,
       training: dmrs, dmrs_type: 2, pilot_symbols: [2, 5, 8, 11], dmrs_empty_groups: 1, timing_offset: 1}
    - {users: 4, antennas: 16, subcarriers: 48, cyclic_prefix: 3, profile: clusters,
       delay_spread_ns: 300, angle_spread_deg: 15, speed_km_h: 30, modulation: qpsk,
       training: dmrs, dmrs_type: 1, pilot_symbols: [2, 5, 8, 11], frequency_offset: 0.03}
    - {}
    - {users: 6, antennas: 4, subcarriers: 288, cyclic_prefix: 20, profile: tdl_a,
       delay_spread_ns: 300, angle_spread_deg: 90, speed_km_h: 120, modulation: qpsk,
       training: dmrs, dmrs_type: 2, pilot_symbols: [2, 5, 8, 11], timing_offset: 10}
    - {users: 3, antennas: 4, subcarriers: 288, cyclic_prefix: 20, profile: clusters,
       delay_spread_ns: 300, angle_spread_deg: 15, speed_km_h: 3, modulation: 64qam,
       training: dmrs, dmrs_type: 1, pilot_symbols: [2, 5, 8, 11]}
    - {training: dmrs}
    - {users: 2, antennas: 16, subcarriers: 72, cyclic_prefix: 5, profile: clusters,
       delay_spread_ns: 30, angle_spread_deg: 90, speed_km_h: 120, modulation: 16qam}
    - {users: 2, antennas: 2, subcarriers: 288, cyclic_prefix: 20, profile: clusters,
       delay_spread_ns: 600, angle_spread_deg: 15, speed_km_h: 30, modulation: qpsk,
       training: dmrs, dmrs_type: 2, dmrs_length: 2, pilot_symbols: [2], timing_offset: 10}
    - {}
  validate_every: 625
  validation_batches: 25
