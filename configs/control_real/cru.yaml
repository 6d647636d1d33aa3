extends: control_complex/cru
data:
  init_args: {dynamics: real}
