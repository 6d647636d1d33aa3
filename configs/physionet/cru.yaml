extends: _data.yaml
model:
  class_path: lightning_njode.models.CRU
  init_args:
    latent_size: 20
    bases: 4
    width: 128
    depth: 1
    step_size: 0.25
    clip: 8
    optimization: {method: soap, lr: 0.008, weight_decay: 0.1}
data:
  init_args: {hold_out_training: true, batch_size: 25}
trainer: {max_epochs: 10, check_val_every_n_epoch: 10}
