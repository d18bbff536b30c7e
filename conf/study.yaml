defaults:
  - run
  - wandb: default
  - _self_

of: receivers # or designs, withheld
links: all # or one link's name
effort: quick # or full
seed: 0
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
workers: null # processes; default: all the cores that this one may use
pages: null # a folder of Markdown pages, whose marked tables are written anew
