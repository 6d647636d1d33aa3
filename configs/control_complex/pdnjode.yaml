extends: [_synthetic_path, _data.yaml]
model:
  init_args:
    objective: {form: noisy, weighting: series}
trainer: {max_epochs: 100}
