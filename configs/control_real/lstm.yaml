extends: control_complex/lstm
data:
  init_args: {dynamics: real}
