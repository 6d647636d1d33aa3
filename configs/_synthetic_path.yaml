# The same for processes whose future depends on more than the last observation.
extends: _synthetic
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 32
    signature_level: 2
    inputs: {jump_times: true}
    architecture: {jump_residual: true}
