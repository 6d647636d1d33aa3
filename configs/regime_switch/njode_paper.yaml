extends: [_paper, _data.yaml]
model:
  init_args:
    width: 100
data:
  init_args: {batch_size: 100}
