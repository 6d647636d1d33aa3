extends: [_synthetic, _data.yaml]
model:
  init_args:
    width: 32
    depth: 1
    solver: euler
    inputs: {age: false}
    optimization: {weight_decay: 10.0}
trainer: {max_epochs: 15}
