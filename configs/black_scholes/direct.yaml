extends: _data.yaml
model:
  class_path: lightning_njode.models.DirectNJ
  init_args:
    activation: silu
    objective: {form: squared, weighting: row}
    optimization: {lr: 0.005, weight_decay: 0.1}
trainer: {max_epochs: 20, check_val_every_n_epoch: 5, gradient_clip_val: 1.0}
