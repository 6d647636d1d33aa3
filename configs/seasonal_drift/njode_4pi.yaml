extends: njode.yaml
data:
  init_args:
    process:
      init_args: {frequency: 12.566370614359172}
