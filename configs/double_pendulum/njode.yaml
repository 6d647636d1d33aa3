extends: [_synthetic, _data.yaml]
model:
  init_args:
    width: 128
    depth: 3
    step_size: 0.05
    inputs: {age: false}
    architecture: {readout_depth: 0}
    objective: {form: equivalent}
    optimization: {weight_decay: 0.01}
data:
  init_args: {batch_size: 100}
trainer: {max_epochs: 60}
