"""How the stack is fitted.

`fit.py` collects `pairs.py`, makes their `targets.py` within the bounds of `influence.py`, and fits `late_effects.py`
and each component. The networks then train on the pairs of `pool.py`, and `held_out.py` calibrates after each epoch.
"""
