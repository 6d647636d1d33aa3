"""What only a fit needs. `fit.py` takes the steps in order.

`landmarks.py` draws the times to learn at, `examples.py` reads the series there, and `censoring.py` weighs them.
`regression.py` solves the linear path, `loss.py` trains the networks, and `blend.py` weighs the two.
`shapes.py` fits a third path, and keeps it if held-out series gain.
"""
