extends: _synthetic_path
model:
  init_args:
    solver: euler
    step_size: 1.0
    inputs: {averages: [2, 4]}
    optimization: {weight_decay: 0.3}
    objective: {form: noisy}
trainer: {max_epochs: 40}
