extends: [_paper, _data.yaml]
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 50
    width: 200
    signature_level: 3
