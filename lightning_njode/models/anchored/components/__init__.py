"""From a pair's features to a change.

`blend.py` is the door: it runs `neural.py`, `ridge.py`, `gaussian_process.py` and `forest.py`, and joins them.
`inputs.py` and `regressors.py` choose what the first two are given, within `limits.py`. `channel_heads.py` has the
networks for a large table of many channels. `mean_curve.py` and `damped_trend.py` serve comparable series.
`cold_start.py` forecasts a new series, and `persistence.py` a jump that is still pending. `linear_sde.py` has the
Gaussian process's closed forms. `batched.py` runs all networks at once, and `compiled.py` and `preparation.py` hand
work to the kernels.
"""
