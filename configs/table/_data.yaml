# What the configs for users' own tables share: training stops when the validation score stalls.
model:
  init_args:
    optimization: {lr: 0.003, weight_decay: 0.05, schedule: plateau, patience: 4}
data:
  class_path: lightning_njode.datamodules.TableDataModule
monitor: val/nll
patience: 15
trainer:
  max_epochs: 200
  gradient_clip_val: 1.0
