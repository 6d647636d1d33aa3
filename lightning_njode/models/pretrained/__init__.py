"""A pretrained model, alone in `model.py` and inside the default model.

`hub.py` finds and loads it, `grid.py` lays rows on its regular grid, and `zero_shot.py` asks it. It is slow, so
`origins.py` picks the few origins at which it is scored, and `evidence.py` says how much they show.
"""
