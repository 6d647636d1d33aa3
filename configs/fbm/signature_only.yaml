extends: pdnjode.yaml
model:
  init_args:
    recurrent: false
    inputs: {jump_times: false}
