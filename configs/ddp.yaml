# An overlay for several devices. Some batches leave a network unused, such as the field if no time passes.
trainer:
  strategy: ddp_find_unused_parameters_true
  devices: auto
