extends: njode.yaml
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    signature: {memory: 0.5, compress: true}
    inputs: {squash_jump: true}
