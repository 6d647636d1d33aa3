extends: [_synthetic, _data.yaml]
data:
  init_args: {time_unit: 0.25}
