# For processes whose conditional mean is a simple function of the last value, whatever the time. Sampling
# noise is then the main error, so small networks with strong weight decay do best.
extends: _synthetic
model:
  init_args:
    width: 32
    depth: 1
    step_size: 0.2
    inputs: {age: false}
    architecture: {readout_depth: 0}
data:
  init_args: {time_unit: 0.25}
