defaults:
  - run
  - wandb: default
  - _self_

links: all # or one link's name
effort: quick # or full
seed: 0
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
