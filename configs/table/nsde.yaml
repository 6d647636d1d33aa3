extends: _data.yaml
model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: auto
    step_size: 0.1
    withholding: {rows: 0.1, tail: 0.1}
    optimization: {lr: 0.005}
