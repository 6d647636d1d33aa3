"""What all components are given of a pair.

`preparation.py` runs the kernel that holds a pair within `limits.py`, and scales it as `standardiser.py` says.
`mean_curve.py` has each channel's usual course, for comparable series.
"""
