"""The model that fills gaps, from the rows on both sides and from the other channels.

Start at `model.py`. A cell's `neighbours.py`, `partners.py` and `seasons.py` make its `features.py`, from which
`network.py` gives quantiles. `distribution.py` blends them with `kriging.py` and calibrates them. `regression.py`
takes over where the other channels say more. Training takes
`windows.py` of the series, `hiding.py` chooses the values to fill in, and `loss.py` scores them.
"""
