extends: njode.yaml
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    signature_level: 2
    signature: {channels: [GCS, HR, FiO2], compress: true}
