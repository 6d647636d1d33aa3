"""What the path of a series looks like, as a whole and across its channels.

`shapes.py` keeps the latest rows, and blends two kernel regressions on them with the other paths: that of
`convolutions.py` sees patterns, and that of `trends.py` how the channels have moved together.

Shapes: N landmarks, D channels, F features.
"""

from lightning_njode.models.outcomes.shapes.base import View
from lightning_njode.models.outcomes.shapes.shapes import Rows, Shapes

__all__ = ["Rows", "Shapes", "View"]
