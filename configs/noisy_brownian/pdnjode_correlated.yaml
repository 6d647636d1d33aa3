extends: _model.yaml
data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.CorrelatedBrownian}
    scheme:
      class_path: lightning_njode.datamodules.synthetic.Scheme
      init_args: {noise: 0.5}
