extends: _data.yaml
model:
  class_path: lightning_njode.GRUODEBayes
  init_args:
    step_size: 0.1
    rate: 5.0
    withholding: {tail: 0.3}
