extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    state_size: 41
    optimization: {lr: 0.02}
trainer: {max_epochs: 1}
