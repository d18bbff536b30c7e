defaults:
  - run
  - wandb: default
  - _self_

of: receivers # or designs, withheld, textbook
links: all # or one link's name; of=textbook has sparse_recovery, mimo_uplink and relays
effort: quick # or full
seed: 0
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
workers: null # the number of processes; default: one for each usable core
pages: null # a folder of Markdown pages, whose marked tables are written anew
