extends: [_sparse, _data.yaml]
model:
  init_args:
    origins: {horizon: 0.0625}
trainer: {max_epochs: 8}
