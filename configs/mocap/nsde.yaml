model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: latent
    inference: linearised
    state_size: 6
    width: 48
    step_size: 0.1
    snippet: 75
    optimization: {lr: 0.005, weight_decay: 0.05}
data:
  class_path: lightning_njode.datamodules.MocapDataModule
  init_args: {batch_size: 4}
monitor: val/mse
trainer: {max_epochs: 300, check_val_every_n_epoch: 10, gradient_clip_val: 1.0}
