extends: [_synthetic_path, _data.yaml]
model:
  init_args: {solver: euler, step_size: 0.3}
trainer: {max_epochs: 15}
