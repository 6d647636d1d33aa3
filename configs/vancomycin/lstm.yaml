extends: _mimic
model:
  class_path: lightning_njode.models.LSTM
  init_args:
    optimization: {lr: 0.005, weight_decay: 0.1, schedule: plateau}
data:
  init_args: {drug: vancomycin}
monitor: val/mse
