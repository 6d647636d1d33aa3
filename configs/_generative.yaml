# For Markov processes whose coefficients do not change with time.
extends: _synthetic_markov
model:
  class_path: lightning_njode.models.GenerativeNJODE
  init_args:
    activation: relu
monitor: val/nll
