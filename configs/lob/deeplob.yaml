# With under a thousand windows it has half the published filters, and sees prices from the last row.
model:
  class_path: lightning_njode.models.DeepLOB
  init_args:
    filters: 8
    price_gain: 30
    optimization: {lr: 0.01, weight_decay: 0.1}
data:
  class_path: lightning_njode.datamodules.OrderBookDataModule
  init_args: {volumes: true, batch_size: 32}
trainer: {max_epochs: 12, check_val_every_n_epoch: 2, gradient_clip_val: 1.0}
