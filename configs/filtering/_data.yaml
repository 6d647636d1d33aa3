data:
  class_path: lightning_njode.datamodules.SyntheticDataModule
  init_args:
    process: {class_path: lightning_njode.datamodules.synthetic.BrownianFiltering}
    scheme:
      class_path: lightning_njode.datamodules.synthetic.Scheme
      init_args: {channel_probabilities: [1.0, 0.25]}
    test_scheme:
      class_path: lightning_njode.datamodules.synthetic.Scheme
      init_args: {channel_probabilities: [1.0, 0.0]}
    train_size: 36000
    val_size: 4000
