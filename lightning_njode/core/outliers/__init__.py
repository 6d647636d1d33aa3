"""Values that are wrong, which count as missing, and values that are only doubted, which a forecaster discounts.

- `screen.py`: what a training table has shown, as a checkpoint keeps it. `fitting.py` measures it.
- `codes.py`: the only wrong values, which are codes such as -999 far from the data.
- `odds.py`: how much likelier a value is under a fault than as a measurement, given its neighbours.
- `witnesses.py`: what else can bear a value out.
- `verdicts.py`: both judgements, for whole series and for growing ones.
- `findings.py`: the verdicts on a set of series, and the series with them applied.
"""

from lightning_njode.core.outliers.codes import looks_like_code
from lightning_njode.core.outliers.findings import Findings, find_outliers
from lightning_njode.core.outliers.fitting import fit_screen
from lightning_njode.core.outliers.screen import Screen
from lightning_njode.core.outliers.verdicts import BELIEVED, CODE, REASONS, judge, still_needed
from lightning_njode.core.outliers.windows import filled_forward, later_ones, opens_series

__all__ = [
    "BELIEVED",
    "CODE",
    "REASONS",
    "Findings",
    "Screen",
    "filled_forward",
    "find_outliers",
    "fit_screen",
    "judge",
    "later_ones",
    "looks_like_code",
    "opens_series",
    "still_needed",
]
