"""A ridge classifier, for many features of few series.

Least squares on the classes' indicators also learns along the weak directions of a kernel, which a logistic
regression leaves out at any penalty that keeps it calibrated. One factor then turns its outputs into log odds.
"""

import torch
from torch import Tensor

from lightning_njode.models.outcomes.likelihood import Likelihood, Observed
from lightning_njode.models.stacking.folds import Folds

_FACTORS = torch.logspace(-1, 1.5, 26)


def ridge_classifier(
    likelihood: Likelihood, inputs: Tensor, observed: Observed, folds: Folds, penalties: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """Each member's weights [members, columns, K, 1] and bias [members, K, 1], from `inputs` [N, columns]."""
    x, y = inputs.double(), observed.counts[..., 0].double()
    fits = [_ridge(x, y, learns, x.new_tensor(penalties)) for learns in folds.learns.T]
    weights, bias = (torch.stack(part, 1) for part in zip(*fits, strict=True))  # [penalties, members, ...]
    rows, members = folds.checks.nonzero().T
    unseen = (x @ weights + bias[:, :, None])[:, members, rows]  # [penalties, rows, K]
    best = (unseen - y[rows]).square().sum((1, 2)).argmin()

    # As in Platt's scaling, one imagined error keeps the factor finite where no series is wrong.
    held_out = observed[rows]
    softened = Observed(held_out.counts.lerp(held_out.counts.mean(0), 1 / (len(rows) + 1)), held_out.exposure)
    shares, factors = y[rows].mean(0), _FACTORS.to(inputs)
    outputs = factors[:, None, None] * (unseen[best] - shares).to(inputs)
    factor = factors[likelihood.loss(outputs[..., None], softened).sum(1).argmin()]
    return factor * weights[best, ..., None].to(inputs), factor * (bias[best] - shares)[..., None].to(inputs)


def _ridge(x: Tensor, y: Tensor, learns: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
    """The weights [penalties, columns, K] and the bias [penalties, K], from the rows that are marked."""
    x, y = x[learns], y[learns]
    centred = x - x.mean(0)
    variances, directions = torch.linalg.eigh(centred.T @ centred)
    weights = directions @ ((centred @ directions).T @ y / (variances + penalties[:, None])[..., None])
    return weights, y.mean(0) - x.mean(0) @ weights
