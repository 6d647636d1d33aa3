extends: _data.yaml
model:
  class_path: lightning_njode.models.CRU
  init_args:
    latent_size: 16
    bases: 4
    width: 96
    depth: 1
    clip: 8
    optimization: {lr: 0.004, weight_decay: 0.05}
data:
  init_args: {hold_out_training: true, batch_size: 25}
trainer: {max_epochs: 4, check_val_every_n_epoch: 4}
