model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    step_size: 0.1
    depth: 1
    activation: tanh
    snippet: 2  # over the paper's ten steps, a Gaussian blurs the shallow dip between the modes
    optimization: {lr: 0.1}
data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process:
      class_path: lightning_njode.datamodules.synthetic.SDEProcess
      init_args:
        sde: {class_path: lightning_njode.datamodules.synthetic.Bimodal}
        start: [0.0]
        dt: 0.01
        method: euler
    scheme:
      class_path: lightning_njode.datamodules.synthetic.Scheme
      init_args: {probability: 1.0}
    horizon: 10.0
    train_size: 128
    val_size: 32
    test_size: 128
    batch_size: 64
    standardize: false
trainer: {max_epochs: 400, check_val_every_n_epoch: 400, gradient_clip_val: 1.0}
