extends: _data.yaml
model:
  class_path: lightning_njode.GRUODEBayes
  init_args:
    step_size: 0.1
    rate: 5.0
    withholding: {rows: 0.1, tail: 0.1}
    optimization: {lr: 0.005}
