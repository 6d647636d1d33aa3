"""Why a model says what it says. Any forecaster will do, since these only ask it further questions.

`parts.py` splits a forecast into the effects of `drivers.py` and the patterns of `seasons.py`, and `drawing.py`
plots them. `permutation.py` ranks the variables by what shuffling them costs.
"""

from lightning_njode.inference.explaining.parts import explain
from lightning_njode.inference.explaining.permutation import importance

__all__ = ["explain", "importance"]
