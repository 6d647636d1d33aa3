# Every row updates a 41 x 41 covariance, so this is a short run on small batches.
extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    state_size: 41
    optimization: {lr: 0.05}
data:
  init_args: {batch_size: 12, eval_batch_size: 25}
trainer: {max_epochs: 1, limit_train_batches: 150}
