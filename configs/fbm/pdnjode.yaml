# The conditional mean moves sharply just after an observation, hence the fine step and the decays.
extends: [_synthetic_path, _data.yaml]
model:
  init_args:
    solver: euler
    step_size: 0.01
    inputs: {decays: [0.005, 0.03]}
trainer: {max_epochs: 20}
