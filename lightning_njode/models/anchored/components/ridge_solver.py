"""Ridge regression with many penalties, centres and weights, whose fits are averaged by their held-out errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.models.anchored.config import RidgeConfig
from lightning_njode.models.stacking.folds import Folds


class _Fits(NamedTuple):
    coefficients: Tensor  # [columns, candidates]
    freedom: Tensor  # [candidates], the effective number of parameters


def solve(
    x: Tensor,
    y: Tensor,
    folds: Folds,
    units: Tensor,
    importance: Tensor,
    centres: Tensor,
    cost: float,
    config: RidgeConfig,
) -> Tensor:
    """Each member's coefficients, [columns, members]: an average over candidates, by their held-out error.

    The penalties draw towards one of the coefficients `centres` [columns, centres]. Each effective parameter
    adds the share `cost` to that error.
    """
    used = x.ne(0).any(0)
    coefficients, x = x.new_zeros(len(used), folds.learns.shape[1]), x[:, used]
    centres = centres[used]
    distinct, which = folds.learns.unique(dim=1, return_inverse=True)
    weighted = bool(units.ne(1).any())
    fits = [
        _candidates(x[rows], y[rows], units[rows] if weighted else None, importance[rows], centres, config)
        for rows in distinct.T
    ]
    by_member = [fits[i].coefficients for i in which.tolist()]
    errors = [
        units[checks] @ (x[checks] @ fit - y[checks, None]) ** 2
        for fit, checks in zip(by_member, folds.checks.T, strict=True)
    ]
    error = torch.stack(errors).sum(0) * (1 + cost * fits[int(which[0])].freedom)
    shares = ((1 - error / error.min()).nan_to_num() / config.temperature).softmax(0)
    coefficients[used] = torch.stack([fit @ shares for fit in by_member], 1)
    return coefficients


def _candidates(
    x: Tensor, y: Tensor, units: Tensor | None, importance: Tensor, centres: Tensor, config: RidgeConfig
) -> _Fits:
    """Fits that count errors in each pair's own unit, the same with Huber's weights, and in the table's `units`."""
    penalties = torch.logspace(
        config.log_penalties[0], config.log_penalties[1], config.penalties, dtype=torch.float64
    )
    plain = _for_each_penalty(x, y, importance, centres, penalties)
    errors = (y - x @ plain.coefficients[:, len(penalties) // 2]).abs()
    huber = (config.huber * errors.mean() / errors).nan_to_num(1).clamp(max=1)
    fits = [plain, _for_each_penalty(x, y, huber * importance, centres, penalties)]
    if units is not None:
        fits.append(_for_each_penalty(x, y, units**2 * importance, centres, penalties))
    return _Fits(*(torch.cat(field, -1) for field in zip(*fits, strict=True)))


def _for_each_penalty(x: Tensor, y: Tensor, weight: Tensor, centres: Tensor, penalties: Tensor) -> _Fits:
    """A candidate for each centre and each penalty."""
    weighted = x * (weight / weight.mean())[:, None]
    values, vectors = torch.linalg.eigh((weighted.T @ x).double())
    moments = vectors.T @ (weighted.T @ (y[:, None] - x @ centres)).double()
    values = values.clamp(min=0)[:, None]
    penalised = values + penalties  # [columns, penalties]
    shrunk = moments[..., None] / penalised[:, None]
    coefficients = (vectors @ shrunk.flatten(1)).to(x) + centres.repeat_interleave(len(penalties), 1)
    return _Fits(coefficients, (values / penalised).sum(0).repeat(centres.shape[1]).to(x))
