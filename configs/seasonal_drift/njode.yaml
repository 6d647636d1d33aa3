extends: [_synthetic, _data.yaml]
model:
  init_args: {step_size: 0.2}
data:
  init_args: {time_unit: 0.25}
