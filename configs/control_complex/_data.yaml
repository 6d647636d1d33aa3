data:
  class_path: lightning_njode.datamodules.ControlDataModule
  init_args: {dynamics: complex, batch_size: 400, eval_batch_size: 1000}
trainer:
  gradient_clip_val: 1.0
  check_val_every_n_epoch: 200
