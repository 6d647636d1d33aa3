extends: _data.yaml
model:
  class_path: lightning_njode.models.ODERNN
  init_args:
    hidden_size: 64
    width: 64
    step_size: 0.1
    clip: 8
    optimization: {lr: 0.01, weight_decay: 0.05}
data:
  init_args: {hold_out_training: true}
trainer: {max_epochs: 6, check_val_every_n_epoch: 3}
