extends: [control_complex/nesde, _data.yaml]
trainer: {max_epochs: 15, check_val_every_n_epoch: 15}
