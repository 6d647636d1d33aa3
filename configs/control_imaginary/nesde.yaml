# The paper's appendix E.1: an oscillation that never dies down.
extends: control_complex/nesde
data:
  init_args: {dynamics: imaginary, train_size: 200, observations: [5, 20]}
