"""How the components are fitted.

`fit.py` is the door. It collects `pairs.py` and divides them into `folds.py`, and `direct_fit.py` solves all that needs
no gradient steps, with `late_effects.py`, the forest's `growth.py` and the bounds of `influence.py`. The networks then
minimise `loss.py` on the pairs of `pool.py`, and `held_out.py` calibrates after each epoch.
"""
