extends: _data.yaml
model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: latent
    frames: 1
    state_size: 16
    width: 64
    depth: 1
    step_size: 0.1
data:
  init_args: {hold_out_training: true}
trainer: {max_epochs: 5}
