extends: _mimic_nesde
model:
  init_args: {state_size: 2, control_mask: [false, true]}
data:
  init_args: {drug: vancomycin}
