data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.CorrelatedBrownian}
    scheme:
      class_path: lightning_njode.datamodules.synthetic.Scheme
      init_args: {extra_channels: 0.0}
    train_size: 76000
    val_size: 4000
    test_size: 20000
