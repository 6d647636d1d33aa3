model:
  class_path: lightning_njode.models.DeepLOB
  init_args:
    optimization: {lr: 0.003, weight_decay: 0.1}
data:
  class_path: lightning_njode.datamodules.OrderBookDataModule
  init_args: {volumes: true, batch_size: 32}
trainer: {max_epochs: 16, check_val_every_n_epoch: 2, gradient_clip_val: 1.0}
