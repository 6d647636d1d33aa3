extends: [_sparse, _data.yaml]
model:
  init_args:
    head_width: 48
    inputs: {averages: [2, 12]}
    origins: {horizon: 0.08, within: [0.15, 1.0], draws: 2}
    optimization: {lr: 0.006, weight_decay: 0.2}
trainer: {max_epochs: 12, check_val_every_n_epoch: 12}
