extends: _data.yaml
model:
  class_path: lightning_njode.GRUODEBayes
  init_args:
    step_size: 0.2
    rate: 4.0
    withholding: {tail: 0.3}
    optimization: {lr: 0.01}
