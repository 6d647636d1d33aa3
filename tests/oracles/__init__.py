"""Plain versions, in torch, of the stages that the library only has as kernels. Their constants are the defaults.

`scan.py` and `reading.py` give the summaries for all rows at once. `preparation.py` and `calibration.py` follow.
"""
