extends: [_synthetic_path, _data.yaml]
model:
  init_args:
    solver: euler
    step_size: 0.3
    inputs: {channel_times: true}
trainer: {max_epochs: 10}
