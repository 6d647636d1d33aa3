"""Choosing one number, such as a share or a width, from the losses of a few forecasts."""

import numpy as np
import torch
from torch import Tensor

_DRAWS = 200
_ODDS_POWER = 6  # a tenth more loss then takes a share from a half to a third
_FEW_ORIGINS = 8  # at which the ratio of the losses counts half


def drawn_towards(prior: float, spread: float, candidates: Tensor, losses: Tensor, origins: Tensor) -> float:
    """The posterior mean, from the `losses` [N, candidates] of targets that have the numbered `origins` [N].

    The targets of one origin err together, so a bootstrap over the origins says how uncertain the best candidate is.
    The prior has about the standard deviation `spread`. It widens by as much as the evidence has left it.
    """
    distinct, of_target = origins.unique(return_inverse=True)
    if len(distinct) < 2:
        return prior
    totals = losses.new_zeros(len(distinct), len(candidates)).index_add(0, of_target, losses).double()
    weights = np.random.default_rng(0).exponential(size=(_DRAWS, len(distinct)))
    best = candidates[(torch.from_numpy(weights) @ totals).argmin(1)]
    # A few origins can agree by chance, and any number show only their own period. The bootstrap sees neither.
    variance = float(best.var()) + float(candidates.var()) / len(distinct) + spread**2
    found = prior
    for _ in range(2):
        allowed = spread**2 + (found - prior) ** 2
        found = prior + (float(best.mean()) - prior) * allowed / (allowed + variance)
    return found


def share_by_losses(own: Tensor, others: Tensor, origins: Tensor) -> float:
    """The share to expect of a forecaster, from its losses [N] and the others'. It is a half where they are level.

    That one of the two is far worse shows in fewer origins than it takes to find their best mix.
    """
    count = len(origins.unique())
    log_ratio = (own.sum() / others.sum()).log().nan_to_num(0)
    return float(torch.sigmoid(-_ODDS_POWER * log_ratio * count / (count + _FEW_ORIGINS)))
