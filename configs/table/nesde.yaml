extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    withholding: {rows: 0.1}
    optimization: {lr: 0.02, weight_decay: 0.3}
