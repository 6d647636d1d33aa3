extends: [_paper, _data.yaml]
model:
  init_args:
    width: 400
data:
  init_args: {batch_size: 100}
