extends: physionet/_data.yaml
data:
  init_args: {protocol: hourly}
