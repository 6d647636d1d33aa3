# With under a thousand windows there is little to learn but noise, so the networks are small and held close
# to the last value, and the labels barely move them.
model:
  class_path: lightning_njode.models.PDNJODEClassifier
  init_args:
    hidden_size: 22
    width: 16
    depth: 1
    activation: silu
    step_size: 1.0
    recurrent: false
    signature: {channels: [mid], memory: 1.0, compress: true}
    inputs: {age: false}
    architecture: {gain: 0.01, readout_depth: 0}
    objective: {form: squared}
    head_width: 16
    trend_windows: [10]
    label_weight: 0.01
    optimization: {lr: 0.01, weight_decay: 1.0}
data:
  class_path: lightning_njode.datamodules.OrderBookDataModule
  init_args: {batch_size: 50}
trainer: {max_epochs: 30, check_val_every_n_epoch: 10, gradient_clip_val: 1.0}
