"""What the default model makes of a pair before the networks run, one pair after another.

`launch.py` goes through the pairs. It holds each within `limits.py`, and standardises it in `inputs.py`. `ridge.py`
has the regression's columns and its forecast. `arrays.py` lists what goes in and out.
"""

from lightning_njode.kernels.preparation.arrays import Constants, Fitted, Given, Limited, Results
from lightning_njode.kernels.preparation.inputs import Block, feature_layout
from lightning_njode.kernels.preparation.launch import prepare
from lightning_njode.kernels.preparation.ridge import LEAD_SHAPES, Regression, regress, regressor_counts

__all__ = [
    "LEAD_SHAPES",
    "Block",
    "Constants",
    "Fitted",
    "Given",
    "Limited",
    "Regression",
    "Results",
    "feature_layout",
    "prepare",
    "regress",
    "regressor_counts",
]
