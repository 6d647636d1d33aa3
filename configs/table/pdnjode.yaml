# One anchored PD-NJ-ODE. An epoch is a few dozen steps, and held-out errors choose among them.
extends: _data.yaml
model:
  class_path: lightning_njode.models.AnchoredPDNJODE
  init_args:
    hidden_size: 48
    width: 64
    depth: 1
    activation: silu
    signature_level: 2
    signature: {memory: 0.3, compress: true}
    inputs: {squash: false, age: false}
    architecture: {readout_depth: 0, jump_residual: false, gain: 0.5}
    optimization: {lr: 0.003, weight_decay: 0.3, schedule: constant}
monitor: val/held_out
patience: 6
trainer:
  max_epochs: 50
