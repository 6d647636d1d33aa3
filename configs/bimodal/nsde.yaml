model:
  class_path: lightning_njode.DeterministicNSDE
  init_args:
    step_size: 0.1
    snippet: 10
    optimization: {lr: 0.01}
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
    batch_size: 16
trainer: {max_epochs: 40, check_val_every_n_epoch: 10, gradient_clip_val: 1.0}
