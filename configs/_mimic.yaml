# The paper's set-up: stable real eigenvalues, and the drug kept off the observed coordinate.
model:
  class_path: lightning_njode.NESDE
  init_args:
    refresh: 0.2
    withholding: {rows: 0.2}
    optimization: {lr: 0.02, weight_decay: 0.3, schedule: plateau}
data:
  class_path: lightning_njode.datamodules.MimicDosingDataModule
monitor: val/nll
patience: 15
trainer: {max_epochs: 100, gradient_clip_val: 1.0}
