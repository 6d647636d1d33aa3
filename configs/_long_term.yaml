# The test paths are forecast from their first value alone. Training withholds rows, so that it sees such long gaps.
model:
  init_args:
    withholding: {rows: 0.3, tail: 0.5, tail_start: [0.0, 0.5]}
data:
  init_args:
    test_scheme:
      class_path: lightning_njode.datamodules.synthetic.Scheme
      init_args: {probability: 0.0}
