defaults:
  - run
  - link: multi_relay
  - receiver: vi
  - stop: default
  - mismatch: default
  - wandb: default
  - _self_
  - experiment: null

weights: null # a weights file, or "pretrained"; without it the receiver is classical
baselines: [] # more receivers to compare with, each NAME, NAME:WEIGHTS or ESTIMATOR+DETECTOR
vary: null # more settings to go through, as {link.pilots: [16, 32]}
snr_db: null # default: seven SNRs over the link's range
blocks: null # the number of blocks at each SNR; without it, `stop` decides
seed: 0
split: test # or validation, to choose settings on
objective: ber # the metric whose mean a sweeper minimises
cost: false # add each receiver's learned values, multiplications and seconds, and plot them
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
workers: null # the number of processes; default: one for each usable core
