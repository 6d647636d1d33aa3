model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    form: latent
    inference: cubature
    state_size: 3  # the phase, and too little room to mistake a posture for a pace
    jitter: 0.2
    persistent: gated
    width: 48
    step_size: 0.2
    snippet: 100
    first_snippet: 20
    noise_floor: 0.03
    optimization: {lr: 0.01, weight_decay: 0.1}
data:
  class_path: lightning_njode.datamodules.MocapDataModule
  # All three validation walks are slower than the training set's average, two of them than any walk in it.
  init_args: {batch_size: 4, paces: [1.0, 0.95, 0.9], posture: 1.5}
# Their score over 297 frames rewards a vague forecast too, so the run keeps its last weights.
trainer: {max_epochs: 50, check_val_every_n_epoch: 50, gradient_clip_val: 1.0}
