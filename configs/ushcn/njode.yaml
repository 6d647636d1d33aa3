extends: _data.yaml
model:
  class_path: lightning_njode.NJODE
  init_args:
    hidden_size: 24
    width: 64
    activation: silu
    dropout: 0.05
    step_size: 0.05
    variance: true
    inputs: {age: false, channel_times: true, decays: [0.02, 0.1], averages: [2, 8]}
    architecture: {gain: 0.1, jump_residual: false}
    objective: {form: noisy, weighting: row}
    withholding: {tail: 0.3}
data:
  init_args: {window: 150, batch_size: 8}
trainer: {max_epochs: 30}
