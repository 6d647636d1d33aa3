extends: [_paper, _data.yaml]
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 100
    width: 100
    depth: 1
    activation: relu
    architecture: {readout_depth: 0}
