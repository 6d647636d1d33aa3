extends: _mimic
model:
  class_path: lightning_njode.models.CRU
  init_args:
    optimization: {lr: 0.005, weight_decay: 0.1, schedule: plateau}
data:
  init_args: {drug: heparin}
