extends: [_synthetic_path, _data.yaml]
model:
  init_args:
    solver: euler
    objective: {form: noisy}
trainer: {max_epochs: 15}
