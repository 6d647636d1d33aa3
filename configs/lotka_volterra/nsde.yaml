model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    diffusion: full
    step_size: 0.05
    snippet: 10
    optimization: {lr: 0.01}
data:
  class_path: lightning_njode.datamodules.LotkaVolterraDataModule
  init_args: {batch_size: 16}
trainer: {max_epochs: 60, check_val_every_n_epoch: 10, gradient_clip_val: 1.0}
