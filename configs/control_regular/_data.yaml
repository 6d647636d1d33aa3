# The paper's appendix E.2: one observation in each time unit, and a control that knows the truth in between.
# With `--data.feedback 0.8` it is E.3.
data:
  init_args: {confounded: true, regular: true, observations: [11, 11], batch_size: 20, eval_batch_size: 100}
