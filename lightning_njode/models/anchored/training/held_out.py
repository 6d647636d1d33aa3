"""The pairs that members hold out, whose errors calibrate the model after each epoch."""

import torch
from torch import Tensor

from lightning_njode.core import Schema
from lightning_njode.models.anchored.components.blend import Components
from lightning_njode.models.anchored.output.predictions import Checked, Predictions
from lightning_njode.models.anchored.training.folds import Folds
from lightning_njode.models.anchored.training.influence import periods_of
from lightning_njode.models.anchored.training.loss import PairBatch
from lightning_njode.models.anchored.training.pairs import Collected

_MOST_PAIRS = 10_000
# In a split by time, a few held-out values favour some late epoch by chance, whose networks have learnt one episode by
# heart. So the score pays up to this for each factor of e in the steps, and half of it at so many values.
_COST_OF_STEPS, _FEW_VALUES = 0.25, 70


class HeldOut:
    """Pairs in an odd episode are kept with the probability that their weight in the quantile loss is."""

    @torch.no_grad()
    def __init__(
        self,
        components: Components,
        found: Collected,
        batch: PairBatch,
        folds: Folds,
        by_time: bool,
        relative: bool,
    ) -> None:
        device, most = components.updates.device, _MOST_PAIRS // int(folds.checks.any(0).sum())
        by_member = [checks.nonzero()[:most, 0] for checks in folds.checks.T]
        self.prepared = [
            components.prepare(found.pairs[rows].to(device), [member])
            for member, rows in enumerate(by_member)
            if len(rows)
        ]
        rows = torch.cat(by_member)
        self.pairs, root = components.adjusted(found.pairs[rows].to(device)), batch.weights[rows].sqrt()
        kept = torch.rand(root.shape, generator=torch.Generator().manual_seed(0)) < root
        _, gap = components.time_scales.tolist()
        self.checked = Checked(
            change=batch.change[rows].to(device),
            mask=kept.to(device),
            weights=root.to(device) * components.ridge.error_weights(self.pairs),
            values=len(torch.stack([found.ids[rows].double(), found.times[rows]], 1).unique(dim=0)),
            periods=periods_of(found.times[rows], gap).to(device) if by_time else None,
            series=len(found.ids[rows].unique()),
            relative=relative,
        )

    @torch.no_grad()
    def calibrate(self, components: Components, schema: Schema) -> Tensor:
        """Returns the held-out score."""
        predictions = Predictions.joined(
            [components.predict(prepared, on_trial=True) for prepared in self.prepared]
        )
        score = components.calibration.fit(predictions, self.checked)
        if schema.flags("count"):
            change, errors = components.calibration(predictions)
            components.distribution.fit(
                self.pairs, change, errors, self.checked.change, self.checked.mask, schema
            )
        if self.checked.periods is None:
            return score
        cost = _COST_OF_STEPS / (1 + (self.checked.values / _FEW_VALUES) ** 4)
        return score + (cost * components.updates.clamp(min=1).log()).round(decimals=3)
