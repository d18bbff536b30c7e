defaults:
  - run
  - _self_

cases: all # or a list of names
repeats: 5
threads: null # default: every core
