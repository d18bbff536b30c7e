# @package _global_
# Each estimator with each detector, on the scenario of Sionna Bench.
defaults:
  - umi_leaderboard
  - override /receiver: true_channel+linear

snr_db: 0
blocks: 32
baselines:
  - "true_channel+ep"
  - "true_channel+k_best"
  - "true_channel+ml"
  - "ls_linear+linear"
  - "ls_linear+ep"
  - "ls_linear+k_best"
  - "ls_linear+ml"
  - "cnn:pretrained+linear"
  - "cnn:pretrained+ep"
  - "cnn:pretrained+k_best"
  - "cnn:pretrained+ml"
  - "lmmse+linear"
  - "lmmse+ep"
  - "lmmse+k_best"
  - "lmmse+ml"
  - "adaptive:pretrained+linear"
  - "adaptive:pretrained+ep"
  - "adaptive:pretrained+k_best"
  - "adaptive:pretrained+ml"
