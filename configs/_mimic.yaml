data:
  class_path: lightning_njode.datamodules.MimicDosingDataModule
monitor: val/nll
patience: 15
trainer: {max_epochs: 100, gradient_clip_val: 1.0}
