defaults:
  - run
  - link: multi_relay
  - _self_
  - experiment: null

output: null # a .npz or .mat file; default: blocks.npz in `out`
snr_db: 20
blocks: null # default: one batch
seed: 0
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
