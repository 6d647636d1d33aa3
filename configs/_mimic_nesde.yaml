# The paper's set-up: stable real eigenvalues, and the drug kept off the observed coordinate.
extends: _mimic
model:
  class_path: lightning_njode.NESDE
  init_args:
    refresh: 0.2
    withholding: {rows: 0.2}
    optimization: {lr: 0.02, weight_decay: 0.3, schedule: plateau}
