extends: [_paper, _data.yaml]
model:
  init_args:
    hidden_size: 50
    depth: 1
    architecture: {readout_depth: 0}
