extends: [control_complex/lstm, _data.yaml]
data:
  init_args: {batch_size: 50}
trainer: {max_epochs: 8, check_val_every_n_epoch: 4}
