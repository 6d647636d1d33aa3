"""The default model's running summaries, one row after another. `models/anchored/features/` is their definition.

`jumps.py`, `regular.py`, `levels.py`, `seasons.py` and `naive.py` are the twins of the files of those names there,
which also hold the constants. `records.py` and `arrays.py` lay out the state, and `scan.py` goes through the rows.
At an origin, `reading.py` turns the state into a pair's features, with the simple forecast from `simple.py`.
"""

from lightning_njode.kernels.summaries.arrays import Answers, Queries, Rows, State, Tables
from lightning_njode.kernels.summaries.reading import NUMBERS
from lightning_njode.kernels.summaries.records import FORECASTS, Layouts, layouts
from lightning_njode.kernels.summaries.scan import scan

__all__ = [
    "FORECASTS",
    "NUMBERS",
    "Answers",
    "Layouts",
    "Queries",
    "Rows",
    "State",
    "Tables",
    "layouts",
    "scan",
]
