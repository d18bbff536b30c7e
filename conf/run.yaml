# What every verb shares. The groups `link`, `receiver`, `trainer`, `stop`, `mismatch` and `wandb`
# take their keys and defaults from the classes that check them: see `unfolded list`.
out: null # default: a new folder under runs/

hydra:
  output_subdir: null
  job:
    chdir: false
