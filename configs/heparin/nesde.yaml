extends: _mimic_nesde
model:
  init_args: {state_size: 4, control_mask: [false, true, true, true]}
data:
  init_args: {drug: heparin}
