data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.DoubleOrnsteinUhlenbeck}
    scheme:
      class_path: lightning_njode.datamodules.synthetic.PoissonTimes
      init_args: {rate: 0.6, extra_channels: 0.25}
    horizon: 10.0
    time_unit: 3.0
    forecast_from: 4.0
    train_size: 400
    val_size: 200
    test_size: 1000
    batch_size: 50
trainer: {max_epochs: 60, check_val_every_n_epoch: 5, gradient_clip_val: 1.0}
