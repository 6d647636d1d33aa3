"""The default model: it forecasts the change from the last value, in each series' own unit.

Start at `forecaster.py`. A forecast passes through `features/`, `components/` and `output/`, in that order. `model.py`
has `training/` fit them, `ensemble.py` averages several members, and `migration.py` opens older checkpoints.
"""
