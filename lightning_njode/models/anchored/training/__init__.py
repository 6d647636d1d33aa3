"""How the stack is fitted.

`fit.py` fits `late_effects.py` and `effects.py`, collects `pairs.py`, makes their `targets.py` within the bounds of
`influence.py`, and fits each component. The networks then train on the pairs of `pool.py`, and `held_out.py` calibrates
after each epoch. `trial.py` weighs a pretrained model.
"""
