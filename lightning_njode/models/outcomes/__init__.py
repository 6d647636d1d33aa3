"""The probability of a series' class, or of its event, from its rows so far.

Start at `model.py`. `summaries.py` reads a series at a *landmark*, any time at which it may be asked about, and
`inputs.py` standardises that. `linear.py` and `network.py` each give log odds or log hazards, `paths.py` blends
them, and `likelihood.py` scores them and makes probabilities of them. `shapes/` adds what the path looks like,
and `recurrence.py` finds the next event. `parts.py` holds them all, and `training/` has what only a fit needs.

Shapes: N landmarks, D channels, K classes or kinds of event, J intervals of the lead, R shapes over those.
"""
