extends: [_paper, _data.yaml]
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 400
    width: 200
    depth: 1
    activation: relu
    architecture: {readout_depth: 0}
