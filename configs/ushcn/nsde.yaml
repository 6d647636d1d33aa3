extends: _data.yaml
model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: augmented
    state_size: 7
    width: 32
    step_size: 0.1
    withholding: {tail: 0.5}
