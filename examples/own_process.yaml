# From the project's root: njode fit --config examples/own_process.yaml
extends: black_scholes/njode
data:
  init_args:
    process:
      class_path: examples.own_process.DriftingBrownian
      init_args: {drift: 2.0}
