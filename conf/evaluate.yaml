defaults:
  - run
  - link: multi_relay
  - receiver: vi
  - stop: default
  - mismatch: default
  - wandb: default
  - _self_
  - experiment: null

weights: null # a weights file, or "pretrained"; without it the receiver is classical
snr_db: null # default: seven points over the link's range
blocks: null # exactly this many a point; without it, `stop` decides
seed: 0
precision: single
device: cpu
