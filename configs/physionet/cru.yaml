extends: _data.yaml
model:
  class_path: lightning_njode.models.CRU
  init_args:
    latent_size: 10
    width: 64
    depth: 1
    clip: 8
    optimization: {lr: 0.01, weight_decay: 0.05}
data:
  init_args: {hold_out_training: true}
trainer: {max_epochs: 4, check_val_every_n_epoch: 2}
