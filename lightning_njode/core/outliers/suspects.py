"""Cheap tests, which spare most values the rules. They take what the rules take."""

import numpy as np

from lightning_njode.core.outliers import rules
from lightning_njode.core.outliers.screen import Limits

_RATIO = 0.99 * rules.LEAST_RATIO


def suspects(values: np.ndarray, owner: np.ndarray, limits: Limits) -> np.ndarray:
    """The values that a rule might set aside, now or once later ones have come."""
    suspect, size = rules.looks_like_code(values), np.abs(values)
    suspect[1:] |= suspect[:-1] | (owner[1:] != owner[:-1]) | _steep(size)
    suspect[:1] = True
    return suspect if limits.zeros else suspect | (size == 0)


def all_plain(values: np.ndarray, owner: np.ndarray, limits: Limits) -> bool:
    """Whether no rule can have anything to say of these whole series."""
    size, within = np.abs(values), owner[1:] == owner[:-1]
    firsts = np.append(size[:1], size[1:][~within])
    return not (
        (_steep(size) & within).any()
        or ((firsts < limits.floor) | (firsts > limits.ceiling)).any()
        or (not limits.zeros and not size.all())
        or rules.looks_like_code(values).any()
    )


def _steep(size: np.ndarray) -> np.ndarray:
    reach = _RATIO * size
    return (size[1:] > reach[:-1]) | (size[:-1] > reach[1:])
