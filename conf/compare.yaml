defaults:
  - run
  - _self_

runs: [] # folders of runs or of sweeps; the command's plain arguments
x: null # the plots' axis: any setting; default: the SNR, or the one setting that varies
