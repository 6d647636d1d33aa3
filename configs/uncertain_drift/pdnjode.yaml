extends: _filtering
data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.UncertainDrift}
