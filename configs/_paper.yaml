# The papers' training recipe, and the first paper's architecture.
model:
  class_path: lightning_njode.NJODE
  init_args:
    hidden_size: 10
    width: 50
    depth: 2
    activation: tanh
    dropout: 0.1
    solver: euler
    step_size: 0.01
    optimization: {lr: 0.001, weight_decay: 0.0005, decoupled: false, schedule: constant}
data:
  init_args: {batch_size: 200, group_by_length: false, standardize: false}
trainer:
  max_epochs: 200
