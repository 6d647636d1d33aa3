"""The forecasters inside the default model. `base.py` has their interface, and `stack.py` above asks them by name.

`neural/` has the networks, `ridge.py` the regression, `kalman.py` the filter of `linear_sde.py`, `forest.py` the
trees, and `pretrained.py` a pretrained model.
"""
