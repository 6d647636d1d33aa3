model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: latent
    inference: linearised
    state_size: 3  # the phase, and too little room to mistake a posture for a pace
    jitter: 0.5
    persistent: true
    width: 48
    step_size: 0.2
    snippet: 100
    noise_floor: 0.03
    optimization: {lr: 0.01, weight_decay: 0.1}
data:
  class_path: lightning_njode.datamodules.MocapDataModule
  init_args: {batch_size: 4}
# Two of the three validation walks are slower than any in training, so their score over 297 frames mostly
# rewards a vague forecast. The run therefore keeps its last weights.
trainer: {max_epochs: 150, check_val_every_n_epoch: 150, gradient_clip_val: 1.0}
