# Training withholds the later part of each stay, and weighs errors as the score does.
extends: _data.yaml
model:
  class_path: lightning_njode.NJODE
  init_args:
    hidden_size: 64
    width: 64
    depth: 1
    activation: silu
    dropout: 0.1
    step_size: 0.1
    inputs: {squash: false, channel_times: true, averages: [4, 30], decays: [0.03], clip: 10}
    architecture: {gain: 0.1, jump_residual: true, readout_depth: 0}
    objective: {form: noisy, weighting: score, fed_weight: 0.3}
    withholding: {rows: 0.2, tail: 1.0, tail_start: [0.2, 0.7]}
    optimization: {lr: 0.005, weight_decay: 0.3}
trainer: {max_epochs: 20}
