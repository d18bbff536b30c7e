# A W&B hyperparameter search: `wandb sweep examples/wandb_sweep.yaml`, then `wandb agent ID`.
# It ranks runs on validation blocks, so the test blocks stay unseen.
project: unfolded
method: bayes
metric:
  name: validation/best_loss
  goal: minimize
parameters:
  trainer.learning_rate:
    distribution: log_uniform_values
    min: 0.01
    max: 0.3
  trainer.shared:
    values: [false, true]
  receiver.iterations:
    values: [2, 3, 4, 6]
command:
  - unfolded
  - train
  - link=multi_relay
  - receiver=vi
  - wandb.mode=online
  - ${args_no_hyphens}
