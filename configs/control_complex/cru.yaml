extends: _data.yaml
model:
  class_path: lightning_njode.models.CRU
  init_args:
    latent_size: 3
    bases: 4
    width: 32
    depth: 1
    step_size: 0.2
    optimization: {lr: 0.03}
data:
  init_args: {batch_size: 50}
monitor: val/mse
trainer: {max_epochs: 40, check_val_every_n_epoch: 10}
