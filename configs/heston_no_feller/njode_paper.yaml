extends: [_paper, _data.yaml]
data:
  init_args: {batch_size: 100}
