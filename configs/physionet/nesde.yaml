extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    state_size: 48
    start: separate
    clip: 6
    withholding: {tail: 1.0, tail_start: [0.3, 0.7]}
    optimization: {lr: 0.01}
trainer: {max_epochs: 4}
