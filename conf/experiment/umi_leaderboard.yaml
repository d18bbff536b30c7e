# @package _global_
# The scenario of Sionna Bench's MIMO-OFDM channel estimation. It needs the `sionna` extra.
defaults:
  - override /link: mimo_uplink
  - override /receiver: adaptive

link:
  profile: umi
  code_rate: 0.6
  snr_as: ebno
snr_db: [-10, 0, 10]
blocks: 252
