extends: [_synthetic_growth, _data.yaml]
model:
  init_args:
    objective: {weighting: series}
