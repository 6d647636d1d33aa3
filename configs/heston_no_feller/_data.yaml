data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process:
      class_path: lightning_njode.datamodules.synthetic.Heston
      init_args: {volatility: 3.0, level: 1.0, start: [1.0, 0.5], channels: 2}
