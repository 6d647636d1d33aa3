extends: _data.yaml
model:
  class_path: lightning_njode.GRUODEBayes
  init_args:
    hidden_size: 100
    width: 100
    step_size: 0.1
    rate: 5.0
data:
  init_args: {hold_out_training: true}
trainer: {max_epochs: 5}
