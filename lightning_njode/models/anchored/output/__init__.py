"""From the components' `predictions.py` to a forecast.

`calibration.py` is the door: it joins them with the shares from `blending.py` and shapes the errors, and `fallback.py`
keeps the result near the simple forecast. `distribution.py` gives it the data's units, and `layout.py` the batch's
shape. `description.py` says what a fit has chosen.
"""
