model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    diffusion: full
    width: 64
    depth: 1
    step_size: 0.05
    snippet: 20
    optimization: {lr: 0.02}
data:
  class_path: lightning_njode.datamodules.LotkaVolterraDataModule
  init_args: {batch_size: 16}
trainer: {max_epochs: 120, check_val_every_n_epoch: 60, gradient_clip_val: 1.0}
