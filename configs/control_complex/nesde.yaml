extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    state_size: 2
    complex_pairs: 1
    optimization: {lr: 0.05}
trainer: {max_epochs: 400}
