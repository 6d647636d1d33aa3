extends: [_synthetic_path, _data.yaml]
model:
  init_args:
    objective: {form: noisy, weighting: series}
data:
  init_args: {batch_size: 50}
trainer: {max_epochs: 100, check_val_every_n_epoch: 5}
