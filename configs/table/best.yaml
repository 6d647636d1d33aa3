# The default model with a pretrained one, weighed by held-out errors. It needs the extra `pretrained`.
extends: auto.yaml
model:
  init_args:
    pretrained: amazon/chronos-2
