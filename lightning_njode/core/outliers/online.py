"""The verdicts of `find_outliers` for series that grow, at a cost that does not.

Each function takes one channel's values [N] in order of series and time, with the series `owner` [N] of each. They
are a series' latest values, led in by those of its earlier ones that `still_needed` has kept.
"""

import numpy as np

from lightning_njode.core.outliers import rules
from lightning_njode.core.outliers.rules import LONGEST_OUTAGE
from lightning_njode.core.outliers.screen import Limits
from lightning_njode.core.outliers.windows import WINDOW, later_ones

BELIEVED = -1  # in place of a position in `REASONS`
_CODE = 0
_SETTLING = 3  # the value that settles a series' first


def judged(
    values: np.ndarray,
    owner: np.ndarray,
    excused: np.ndarray,
    limits: Limits,
    *,
    reasons: np.ndarray,
    settled: np.ndarray,
    final: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's reason or `BELIEVED`, and whether a later value may yet reverse that.

    Args:
        reasons: Those that the `settled` values have, and keep.
        final: The values that cannot be replaced any more. Only they can settle a verdict for good.
    """
    coded = np.where(settled, reasons == _CODE, rules.codes(values, owner, limits))
    fresh, at_once = np.full_like(reasons, BELIEVED), np.zeros(len(values), bool)
    for reason, (places, verdicts) in enumerate(rules.stages(values, owner, excused, limits, coded)):
        fresh[places[verdicts.finally_]] = reason
        at_once[places[verdicts.at_once]] = True

    nonzero, run = _nonzero_and_last_zeros(values, owner, final & ~coded)
    last = nonzero & (later_ones(nonzero, owner) == 0)
    reversible = nonzero & (_in_series(nonzero, owner) < _SETTLING)
    reversible |= at_once & (last | (run & (_in_series(run, owner) <= LONGEST_OUTAGE)))
    return np.where(settled, reasons, fresh), reversible & ~settled & limits.revisable


def still_needed(values: np.ndarray, owner: np.ndarray, reasons: np.ndarray, limits: Limits) -> np.ndarray:
    """Which of these settled values can bear on the verdict on a later one."""
    uncoded, ordinary = reasons != _CODE, ~rules.looks_like_code(values)
    nonzero, run = _nonzero_and_last_zeros(values, owner, uncoded)
    outage = 0 if limits.zeros else np.minimum(_in_series(run, owner), LONGEST_OUTAGE + 1)
    windows = (
        (ordinary, WINDOW),  # of the rule for codes
        (uncoded, WINDOW + outage),  # for zeros
        (
            nonzero,
            WINDOW + 1,
        ),  # for slips, and one more so that none in the window looks like a series' first
        (np.ones_like(uncoded), 1),  # an input since the last value excuses the next
    )
    return np.any([kind & (later_ones(kind, owner) < size) for kind, size in windows], 0)


def _nonzero_and_last_zeros(
    values: np.ndarray, owner: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    nonzero = among & (values != 0)
    return nonzero, among & ~nonzero & (later_ones(nonzero, owner) == 0)


def _in_series(flags: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """For each value, how many of its series' `flags` are set."""
    return np.bincount(owner, flags)[owner]
