"""Stacking: members hold out folds, and their errors there weigh the components and calibrate the result.

`folds.py` says who learns from what, and `model.py` is the base of a model whose members do so. `weights.py` and
`calibration.py` turn held-out `predictions.py` into a forecast's distribution, with the constants of `config.py`.
`coverage.py` does the same for estimates of gaps, from evidence that adds up over batches.
"""
