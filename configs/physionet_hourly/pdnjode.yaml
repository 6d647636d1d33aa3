extends: [_sparse, _data.yaml]
model:
  init_args:
    origins: {horizon: 0.07, within: [0.15, 1.0]}
trainer: {max_epochs: 16, check_val_every_n_epoch: 16}
