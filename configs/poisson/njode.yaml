extends: [_synthetic_markov, _data.yaml]
model:
  init_args:
    hidden_size: 4
    width: 16
    solver: euler
    step_size: 5.0
    optimization: {weight_decay: 30.0}
data:
  init_args: {time_unit: 0.2, batch_size: 800}
trainer: {max_epochs: 40, check_val_every_n_epoch: 20}
