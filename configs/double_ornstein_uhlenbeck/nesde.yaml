extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    state_size: 4
    optimization: {lr: 0.05}
