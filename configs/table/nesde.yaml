extends: _data.yaml
model:
  class_path: lightning_njode.NESDE
  init_args:
    complex_pairs: auto
    drug_levels: auto
    start: separate
    withholding: {rows: 0.1}
    optimization: {lr: 0.02, weight_decay: 0.3}
