extends: [_sparse, _data.yaml]
model:
  init_args:
    head_width: 48
    inputs: {averages: [2, 12]}
    origins: {horizon: 0.08, within: [0.15, 1.0], draws: 2}
    withholding: {rows: 0.1}
    optimization: {method: soap, lr: 0.005, weight_decay: 0.5}
trainer: {max_epochs: 22, check_val_every_n_epoch: 22}
