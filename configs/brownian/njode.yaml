extends: [_synthetic, _data.yaml]
model:
  init_args:
    solver: euler
    step_size: 0.02
    variance: true
    inputs: {age: false}
trainer: {max_epochs: 20}
