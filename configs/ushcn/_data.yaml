model:
  init_args:
    optimization: {lr: 0.005, weight_decay: 0.05}
data:
  class_path: lightning_njode.datamodules.USHCNDataModule
  init_args: {batch_size: 32, window: 50}
monitor: val/nll
trainer: {max_epochs: 12, check_val_every_n_epoch: 2, gradient_clip_val: 1.0}
