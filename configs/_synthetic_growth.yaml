# For processes that grow in proportion to their value. ReLU extrapolates linearly into the tails, and
# relative errors keep the largest paths from deciding the fit.
extends: _synthetic_markov
model:
  init_args:
    activation: relu
    objective: {relative: true}
    optimization: {weight_decay: 0.3}
data:
  init_args: {standardize: false}
