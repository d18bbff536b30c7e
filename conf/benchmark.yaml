defaults:
  - run
  - _self_

cases: all # or a list of names
repeats: 5
threads: null # default: every core
baseline: null # another checkout, to time the same work on
pages: null # a folder of Markdown pages, whose marked tables are written anew
