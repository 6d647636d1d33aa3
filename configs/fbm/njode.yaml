extends: [_synthetic, _data.yaml]
model:
  init_args:
    hidden_size: 32
    solver: euler
    step_size: 0.01
    inputs: {decays: [0.005, 0.03]}
trainer: {max_epochs: 20}
