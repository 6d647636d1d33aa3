# An overlay for Weights & Biases. metrics.csv is still written.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args: {project: lightning-njode}
