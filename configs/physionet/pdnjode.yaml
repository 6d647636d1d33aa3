extends: [_sparse, _data.yaml]
model:
  init_args:
    variance: true
    origins: {within: [0.2, 0.7]}
trainer: {max_epochs: 12, check_val_every_n_epoch: 12}
