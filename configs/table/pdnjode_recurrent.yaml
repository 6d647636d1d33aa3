# PD-NJ-ODE that steps through every row and carries its hidden state along.
extends: njode.yaml
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    signature_level: 2
    signature: {memory: 0.5, compress: true}
    inputs: {squash_jump: true}
    architecture: {jump_residual: true}
