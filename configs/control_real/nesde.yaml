extends: control_complex/nesde
model:
  init_args: {complex_pairs: 0}
data:
  init_args: {dynamics: real}
