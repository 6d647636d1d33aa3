extends: _filtering
data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.UncertainBlackScholes}
    train_size: 90000
    val_size: 5000
