"""Why a model says what it says. Any forecaster will do, since these only ask it further questions.

`explain.py` splits a forecast into the effects of `drivers.py` and the patterns of `seasons.py`, and `drawing.py`
plots them. `importance.py` ranks the variables by what shuffling them costs.
"""

from lightning_njode.inference.explaining.explain import explain
from lightning_njode.inference.explaining.importance import importance

__all__ = ["explain", "importance"]
