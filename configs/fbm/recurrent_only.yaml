extends: pdnjode.yaml
model:
  init_args: {signature_level: 0}
