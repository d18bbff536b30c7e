defaults:
  - run
  - wandb: default
  - _self_

paper: all # or he2012, zhang2012, neves2012, zhang2009, lalos2010
effort: quick # or full
seed: 0
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
workers: null # processes; default: all the cores that this one may use
pages: null # a folder of Markdown pages, whose marked tables are written anew
