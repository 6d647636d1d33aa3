# wandb sweep examples/sweep.yaml, then wandb agent with the id that it prints.
program: njode
command: [njode, fit, --config=fbm/pdnjode, --config=wandb, "${args}"]
method: bayes
metric: {name: val/loss, goal: minimize}
parameters:
  model.optimization.lr: {distribution: log_uniform_values, min: 0.001, max: 0.02}
  model.width: {values: [32, 64, 128]}
  model.signature_level: {values: [1, 2, 3]}
