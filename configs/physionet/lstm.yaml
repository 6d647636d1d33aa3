extends: _data.yaml
model:
  class_path: lightning_njode.models.LSTM
  init_args:
    hidden_size: 64
    layers: 1
    width: 64
    clip: 8
    optimization: {lr: 0.01, weight_decay: 0.05}
data:
  init_args: {hold_out_training: true}
trainer: {max_epochs: 6, check_val_every_n_epoch: 3}
