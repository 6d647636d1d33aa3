# The recurrent PD-NJ-ODE, with quantiles of any shape.
extends: pdnjode_recurrent.yaml
model:
  init_args: {variance: flexible}
monitor: val/crps
