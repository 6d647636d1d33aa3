extends: _data.yaml
model:
  class_path: lightning_njode.models.LatentODE
  init_args:
    step_size: 0.2
    withholding: {tail: 0.3}
monitor: val/mse
