"""The default model: it forecasts the change from the last value, in each series' own unit.

Start at `stack.py`. A pair from `lightning_njode.features` passes through `inputs/`, the `components/`, the
calibration of `models/stacking` and `output/`, in that order. `training/` fits them, `config.py` has every tuned
constant, and `modes.py` every choice that depends on the table. `forecaster.py`, `model.py` and `ensemble.py` are the
LightningModule.
"""
