extends: [_paper, _data.yaml]
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 200
    width: 100
    depth: 1
