extends: [_paper, _data.yaml]
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    hidden_size: 50
    signature_level: 3
