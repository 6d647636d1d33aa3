extends: _data.yaml
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 50
    depth: 1
    dropout: 0.1
    step_size: 0.000333333333333333
    optimization: {lr: 0.001, weight_decay: 0.0005, decoupled: false, schedule: constant}
data:
  init_args: {group_by_length: false, standardize: false}
trainer: {max_epochs: 175, gradient_clip_val: null}
