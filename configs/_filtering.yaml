# For outputs that differ from the inputs. The hidden state has to keep the posterior, so it is recurrent.
extends: _synthetic_path
model:
  init_args: {solver: euler, step_size: 0.5}
trainer: {max_epochs: 15}
