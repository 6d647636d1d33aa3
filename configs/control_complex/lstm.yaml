extends: _data.yaml
model:
  class_path: lightning_njode.models.LSTM
  init_args:
    dropout: 0.0
    optimization: {lr: 0.02, weight_decay: 0.05}
data:
  init_args: {batch_size: 50}
monitor: val/mse
trainer: {max_epochs: 40, check_val_every_n_epoch: 10}
