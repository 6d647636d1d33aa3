data:
  class_path: lightning_njode.datamodules.PhysioNetDataModule
  init_args: {batch_size: 50}
monitor: val/mse
trainer:
  gradient_clip_val: 1.0
