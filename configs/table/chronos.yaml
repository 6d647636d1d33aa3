# A pretrained model alone. The fit only calibrates it. It needs the extra `pretrained`.
model:
  class_path: lightning_njode.models.Chronos
  init_args:
    pretrained: amazon/chronos-2
data:
  class_path: lightning_njode.datamodules.TableDataModule
monitor: val/nll
trainer:
  max_epochs: 1
  num_sanity_val_steps: 0
