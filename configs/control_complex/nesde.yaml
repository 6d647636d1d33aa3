extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    state_size: 2
    complex_pairs: 1
    control_mask: [false, true]  # as in the paper, the control acts on the latent coordinate
    optimization: {lr: 0.05}
trainer: {max_epochs: 400}
