# PD-NJ-ODE for PhysioNet's three protocols.
model:
  class_path: lightning_njode.models.SparsePDNJODE
  init_args:
    hidden_size: 64
    width: 96
    depth: 1
    activation: silu
    dropout: 0.2
    signature: {channels: [GCS, HR, FiO2], compress: true}
    optimization: {lr: 0.01, weight_decay: 0.3}
data:
  init_args: {eval_batch_size: 25}
