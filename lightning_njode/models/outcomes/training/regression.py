"""Solving the linear path, with ridge penalties that held-out series choose.

The last values have one penalty and the other summaries another, which may be infinite. So a small cohort gets the
regression on last values, and the rest comes in as far as it helps. Penalties count in series, or in events.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_njode.models.outcomes.likelihood import Likelihood, Observed
from lightning_njode.models.outcomes.training.minimising import minimise
from lightning_njode.models.stacking.folds import Folds

_LAST_VALUE_PENALTIES = (1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3)
_OTHER_PENALTIES = (3000.0, 1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0)
_BIAS_PENALTY = 0.1  # keeps a class that a fold lacks from vanishing
_CURVATURE_ROWS = 10_000
_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Solution:
    weights: Tensor  # [members, columns, K, R]
    bias: Tensor  # [members, K, R]
    penalties: Tensor  # [columns], infinite for those that are left out
    held_out: float  # the loss


class Regression:
    """On `inputs` [N, columns]. `folds` has the members that are checked, and then one that learns from all."""

    def __init__(self, likelihood: Likelihood, inputs: Tensor, observed: Observed, folds: Folds) -> None:
        self.likelihood, self.inputs, self.observed, self.folds = likelihood, inputs, observed, folds
        sample = folds.training.nonzero()[:: len(inputs) // _CURVATURE_ROWS + 1, 0]
        weights = observed.exposure[sample].sum(1, keepdim=True)
        self.covariance = inputs[sample].T @ (inputs[sample] * weights) / weights.sum().clamp(min=1e-9)
        self.curvature = likelihood.curvature(observed[folds.training])

    def search(self, last_values: Tensor) -> tuple[Solution, Solution]:
        """The best regression on the columns `last_values` [columns] bool, and the best on all."""
        nothing = torch.full_like(self.inputs[0], torch.inf)
        simple = self._descend(None, nothing, last_values, _LAST_VALUE_PENALTIES)
        best = self._descend(simple, simple.penalties, ~last_values, _OTHER_PENALTIES)
        chosen = float(simple.penalties[last_values][0])
        if best is not simple:  # the other summaries now do some of the last values' work
            higher = tuple(penalty for penalty in _LAST_VALUE_PENALTIES[::-1] if penalty > 2 * chosen)
            best = self._descend(best, best.penalties, last_values, higher)
        return self._with_last_member(simple), self._with_last_member(best)

    def search_all(self, candidates: tuple[float, ...]) -> Solution:
        """The best with one of these penalties for all columns."""
        every = torch.ones_like(self.inputs[0], dtype=torch.bool)
        return self._with_last_member(self._descend(None, self.inputs[0], every, candidates))

    def _descend(
        self, best: Solution | None, penalties: Tensor, columns: Tensor, candidates: tuple[float, ...]
    ) -> Solution:
        """Tries each of `candidates` for the `columns`, until the held-out loss rises."""
        for penalty in candidates:
            start = None if best is None else (best.weights, best.bias)
            found = self._solve(penalties.masked_fill(columns, penalty), slice(-1), start)
            if best is not None and found.held_out >= best.held_out:
                break
            best = found
        assert best is not None
        return best

    def _with_last_member(self, checked: Solution) -> Solution:
        start = checked.weights.mean(0, keepdim=True), checked.bias.mean(0, keepdim=True)
        last = self._solve(checked.penalties, slice(-1, None), start)
        weights, bias = torch.cat([checked.weights, last.weights]), torch.cat([checked.bias, last.bias])
        return Solution(weights, bias, checked.penalties, checked.held_out)

    def _solve(self, penalties: Tensor, members: slice, start: tuple[Tensor, Tensor] | None) -> Solution:
        learns, checks = self.folds.learns[:, members].T, self.folds.checks[:, members].T  # [members, N]
        used = penalties.isfinite()
        inputs = self.inputs if used.all() else self.inputs[:, used]
        # L-BFGS takes a few steps, and not hundreds, in a basis in which the Hessian is about the identity.
        prior = penalties[used].rsqrt()
        variances, directions = torch.linalg.eigh(self.covariance[used][:, used] * prior * prior[:, None])
        stretch = (variances.clamp(min=0)[:, None, None] * self.curvature + 1).rsqrt()  # [used, K, R]
        bias_stretch, basis = (self.curvature + _BIAS_PENALTY).rsqrt(), prior[:, None] * directions

        def coefficients(whitened: Tensor) -> Tensor:
            return torch.einsum("cd,mdkr->mckr", basis, whitened * stretch)

        def losses(whitened: Tensor, bias: Tensor) -> Tensor:
            outputs = torch.einsum("nc,mckr->mnkr", inputs, coefficients(whitened))
            return self.likelihood.loss(outputs + (bias * bias_stretch)[:, None], self.observed)

        def objective(whitened: Tensor, bias: Tensor) -> Tensor:
            penalty = (whitened * stretch).square().sum() + _BIAS_PENALTY * (
                bias * bias_stretch
            ).square().sum()
            return (losses(whitened, bias) * learns).double().sum() + penalty / 2

        weights = inputs.new_zeros(len(learns), len(used), *self.curvature.shape)
        first, bias = start or (weights, weights[:, 0])
        whitened = torch.einsum("cd,mckr->mdkr", directions / prior[:, None], first[:, used]) / stretch
        whitened, bias = minimise(objective, [whitened, bias / bias_stretch], tolerance=_TOLERANCE)
        held_out = float((losses(whitened, bias) * checks).sum())
        weights[:, used] = coefficients(whitened)
        return Solution(weights, bias * bias_stretch, penalties, held_out)
