# What every verb shares. The groups `link`, `receiver`, `trainer`, `stop`, `mismatch` and `wandb`
# take their keys and defaults from the classes that check them: see `unfolded list`.
defaults:
  - _self_
  - override /hydra/job_logging: none

out: null # default: Hydra's folder, a new one under runs/

hydra:
  output_subdir: null
  run:
    dir: runs/${hydra.job.config_name}-${now:%Y%m%d-%H%M%S}-${now:%f}
  sweep:
    dir: runs/${hydra.job.config_name}-${now:%Y%m%d-%H%M%S}-${now:%f}
  job:
    name: unfolded
    chdir: false
  hydra_logging:
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
  help:
    template: |
      ${hydra.help.header}

      Its keys, as they would be used:

      $CONFIG
      Flags: --multirun, --cfg job, --info, --config-name, --config-dir and the rest of --hydra-help.
      The manual explains each key, and what null means for it, in reference/configuration.md,
      and the terms in reference/glossary.md. `unfolded list` shows the links and the receivers.
