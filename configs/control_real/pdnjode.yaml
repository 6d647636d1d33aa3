extends: control_complex/pdnjode
data:
  init_args: {dynamics: real}
