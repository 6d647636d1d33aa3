# Training forecasts the second day from the first, as the test does.
extends: _data.yaml
model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: anchored
    width: 64
    depth: 1
    step_size: 0.1
    clip: 8
    noise_floor: 0.01
    optimization: {lr: 0.01, weight_decay: 0.05}
data:
  init_args: {hold_out_training: true}
trainer: {max_epochs: 4}
