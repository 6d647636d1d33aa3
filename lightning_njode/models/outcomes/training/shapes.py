"""Fitting the regressions on shapes, and asking held-out series whether they count."""

import torch
from torch import Tensor, nn

from lightning_njode.models.outcomes.likelihood import Classes, Likelihood, Observed
from lightning_njode.models.outcomes.parts import Inputs, Parts
from lightning_njode.models.outcomes.shapes import View
from lightning_njode.models.outcomes.training.least_squares import ridge_classifier
from lightning_njode.models.outcomes.training.minimising import minimise
from lightning_njode.models.outcomes.training.regression import Regression
from lightning_njode.models.stacking.folds import Folds

MOST_LANDMARKS = 1500
_PENALTIES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)  # under a kernel whose diagonal is about 1
_BLEND_PENALTY = 1.0
_CLEAR_GAIN = 1.5  # standard errors of the held-out loss, for which a view is worth its time


class HeldOutShapes:
    """Of a sample of landmarks, with the `series` [N] that each is of. `folds` are as a `Regression` takes them.

    Attributes:
        used: The places in the blend: the other paths, and the views that clearly gain on those before them.
    """

    def __init__(
        self, parts: Parts, inputs: Inputs, observed: Observed, folds: Folds, series: Tensor
    ) -> None:
        rows, self.members = folds.checks.nonzero().T
        self.columns, self.observed = inputs.columns[rows], observed[rows]
        views = [
            _fit(view, parts, inputs, observed, folds)[rows, self.members] for view in parts.shapes.views
        ]
        # Beside the linear path alone, so that a resumed run makes the same choice.
        self.outputs, self.used = torch.stack([self._unseen(parts, parts.paths.linear), *views], -1), [0]
        places = range(1, 1 + len(views))
        for place in sorted(places, key=lambda own: float(self._blend(parts.likelihood, [0, own])[1].sum())):
            before, after = (
                self._blend(parts.likelihood, own)[1] for own in (self.used, [*self.used, place])
            )
            gains = before - after
            by_series = gains.new_zeros(int(series.max()) + 1).index_add(
                0, series.to(rows.device)[rows], gains
            )
            if by_series.sum() > _CLEAR_GAIN * by_series.square().sum().sqrt():
                self.used.append(place)

    def weigh(self, parts: Parts) -> None:
        """Sets the blend with the other paths as those stand."""
        with torch.inference_mode(False), torch.no_grad():
            self.outputs[..., 0] = self._unseen(parts, parts.paths)
            blend = self._blend(parts.likelihood, self.used)[0]
        parts.shapes.blend.zero_()[self.used] = blend

    def _unseen(self, parts: Parts, path: nn.Module) -> Tensor:
        outputs = self.columns.new_zeros(len(self.columns), *parts.likelihood.output_shape)
        for member in range(parts.paths.checked):
            own = self.members == member
            outputs[own] = path(self.columns[own], slice(member, member + 1))
        return outputs

    def _blend(self, likelihood: Likelihood, places: list[int]) -> tuple[Tensor, Tensor]:
        """The weights of these outputs, drawn towards their mean, and each landmark's loss."""
        outputs = self.outputs[..., places]
        even = outputs.new_full((len(places),), 1 / len(places))

        def loss(blend: Tensor) -> Tensor:
            penalty = _BLEND_PENALTY * (blend - even).square().sum()
            return likelihood.loss(outputs @ blend, self.observed).double().sum() + penalty

        (blend,) = minimise(loss, [even], least=(0,))
        return blend, likelihood.loss(outputs @ blend, self.observed)


def _fit(view: View, parts: Parts, inputs: Inputs, observed: Observed, folds: Folds) -> Tensor:
    """Returns each member's outputs, [N, members, K, R]. Nothing of the test set goes into the features."""
    known = folds.checks.any(1) | folds.training
    features, directions = view.prepare(inputs.rows, known, float(parts.scales.duration))
    mean = features[known].mean(0)
    columns = (features - mean) @ directions
    if isinstance(parts.likelihood, Classes):
        weights, bias = ridge_classifier(parts.likelihood, columns, observed, folds, _PENALTIES)
    else:
        solution = Regression(parts.likelihood, columns, observed, folds).search_all(_PENALTIES)
        weights, bias = solution.weights, solution.bias
    view.weights[:] = torch.einsum("fd,mdkr->mfkr", directions, weights)
    view.bias[:] = bias - torch.einsum("f,mfkr->mkr", mean, view.weights)
    return torch.einsum("nd,mdkr->nmkr", columns, weights) + bias
