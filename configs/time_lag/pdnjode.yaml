# Withheld observations show the model the lagged channel at more times than the scheme alone does.
extends: [_synthetic_path, _data.yaml]
model:
  init_args:
    solver: euler
    inputs: {channel_times: true}
    withholding: {rows: 0.1}
data:
  init_args: {time_unit: 0.2}
