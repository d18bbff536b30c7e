defaults:
  - run
  - link: multi_relay
  - receiver: vi
  - _self_
  - experiment: null

input: null # a .npz or .mat file with samples, pilots and noise_variance (adaptive needs none);
# or any resource grid, as received and pilots, which takes no link and no receiver
output: null # a .npz or .mat file; default: detected.npz in `out`
weights: null # for a resource grid, the default is the shipped ones
precision: single
device: cpu
threads: null # default: one, or OMP_NUM_THREADS
