"""The default model's running summaries, one row after another. `c` is always a `features.SummaryConfig` as a record.

`scan.py` goes through the rows. `jumps.py` finds spikes and level shifts, and `adjusted.py` takes them out of a
series. `levels.py`, `seasons.py` and `naive.py` each update one kind of summary of what is left. At an origin,
`reading.py` turns the state into a pair's features, with the simple forecast from `simple.py`. `records.py` and
`arrays.py` lay out the state.
"""

from lightning_njode.kernels.summaries.arrays import Answers, Observations, Queries, State, Tables
from lightning_njode.kernels.summaries.reading import NUMBERS, column_names
from lightning_njode.kernels.summaries.records import Layouts, layouts
from lightning_njode.kernels.summaries.scan import scan

__all__ = [
    "NUMBERS",
    "Answers",
    "Layouts",
    "Observations",
    "Queries",
    "State",
    "Tables",
    "column_names",
    "layouts",
    "scan",
]
