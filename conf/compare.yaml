defaults:
  - run
  - _self_

runs: [] # folders of runs or of sweeps; the command's plain arguments
