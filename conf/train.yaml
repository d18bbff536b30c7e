defaults:
  - run
  - link: multi_relay
  - receiver: vi
  - trainer: default
  - wandb: default
  - _self_
  - experiment: null

weights: null # fine-tune from this file, or from "pretrained"
seed: 0
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
workers: null # processes that share each step's blocks; default: one, and all cores for the test

# After training, the best weights are compared with the untrained receiver on test blocks.
snr_db: null # default: three SNRs in the link's range
blocks: null # default: four batches at each SNR
baselines: [] # more receivers to compare with, each NAME, NAME:WEIGHTS or ESTIMATOR+DETECTOR
