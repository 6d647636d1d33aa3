# The time unit is ten typical gaps. No input depends on a series' age, so any length of history works.
extends: _data.yaml
model:
  class_path: lightning_njode.NJODE
  init_args:
    width: 64
    depth: 2
    activation: silu
    dropout: 0.05
    step_size: 0.05
    variance: true
    inputs: {squash: true, age: false, jump_times: true, channel_times: true, decays: [0.03, 0.15], averages: [2, 8], clip: 30}
    architecture: {gain: 0.1}
    objective: {form: noisy, weighting: row}
    withholding: {rows: 0.1, tail: 0.1}
