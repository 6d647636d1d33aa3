# What the tuned NJ-ODE configs for synthetic processes share.
model:
  class_path: lightning_njode.NJODE
  init_args:
    hidden_size: 16
    width: 64
    depth: 2
    activation: silu
    solver: midpoint
    step_size: 0.1
    inputs: {squash: false}
    architecture: {gain: 0.1}
    objective: {form: squared, weighting: row}
    optimization: {lr: 0.005, weight_decay: 0.1}
data:
  init_args: {group_by_length: false}
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
