model:
  class_path: lightning_njode.models.PDNJODEClassifier
  init_args:
    hidden_size: 32
    width: 32
    depth: 1
    activation: silu
    step_size: 1.0
    recurrent: false
    signature: {channels: [mid], memory: 1.0, compress: true}
    inputs: {age: false, averages: [3, 6]}
    architecture: {gain: 0.01}
    objective: {form: squared}
    optimization: {lr: 0.003, weight_decay: 0.5}
data:
  class_path: lightning_njode.datamodules.OrderBookDataModule
  init_args: {batch_size: 50}
trainer: {max_epochs: 30, gradient_clip_val: 1.0}
