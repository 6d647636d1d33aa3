data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.LaggedBrownian}
    scheme:
      class_path: lightning_njode.datamodules.synthetic.Echo
      init_args: {early: 0.5}
    test_scheme: {class_path: lightning_njode.datamodules.synthetic.Echo}
