# An overlay for TensorBoard. metrics.csv is still written.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args: {save_dir: ., name: tensorboard, version: "", default_hp_metric: false}
