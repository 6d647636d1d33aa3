"""Values that cannot be right: the rules, their fitted limits, and their use on whole series and on growing ones."""

from lightning_njode.core.outliers.findings import Findings, find_outliers, fit_screen
from lightning_njode.core.outliers.online import BELIEVED, judged, still_needed
from lightning_njode.core.outliers.rules import REASONS, looks_like_code
from lightning_njode.core.outliers.screen import Limits, Screen
from lightning_njode.core.outliers.suspects import suspects
from lightning_njode.core.outliers.windows import later_ones

__all__ = [
    "BELIEVED",
    "REASONS",
    "Findings",
    "Limits",
    "Screen",
    "find_outliers",
    "fit_screen",
    "judged",
    "later_ones",
    "looks_like_code",
    "still_needed",
    "suspects",
]
