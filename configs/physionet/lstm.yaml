extends: _data.yaml
model:
  class_path: lightning_njode.models.LSTM
  init_args:
    hidden_size: 96
    layers: 1
    width: 128
    clip: 8
    optimization: {method: soap, lr: 0.005, weight_decay: 0.2}
data:
  init_args: {hold_out_training: true, batch_size: 25}
trainer: {max_epochs: 6, check_val_every_n_epoch: 6}
