# GRU-ODE-Bayes on the synthetic processes.
model:
  class_path: lightning_njode.GRUODEBayes
  init_args:
    step_size: 0.05
    rate: 5.0
    mixing: 0.01
    optimization: {lr: 0.01}
trainer: {max_epochs: 20, check_val_every_n_epoch: 5, gradient_clip_val: 1.0}
