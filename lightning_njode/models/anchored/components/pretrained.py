"""A pretrained model as a component."""

import torch
from torch import Tensor

from lightning_njode.core import Schema
from lightning_njode.models.anchored.components.base import Component, ComponentInputs, Prediction
from lightning_njode.models.pretrained.evidence import drawn_towards, share_by_losses
from lightning_njode.models.pretrained.zero_shot import CONTEXT, ZeroShot
from lightning_njode.numerics import distributions

_SHARE_SPREAD = 0.15  # the standard deviation of the share's prior
_LEAST_SHARE = 0.15  # for which it is worth its time
_FEW_VALUES = 6  # at which a series gets half the share. It learns nothing from other series, as the rest do


class Pretrained(Component):
    """It has a distribution of its own and is slow. So it joins last, after feedback, in a mean of the quantiles."""

    history = CONTEXT
    expected_share = 0.5
    share: Tensor  # [D]

    def __init__(self, model: str) -> None:
        super().__init__()
        self._title = model

    def build(self, schema: Schema, members: int) -> None:
        self.zero_shot = ZeroShot(self._title, schema)
        self.register_buffer("share", torch.full((len(schema.channels),), self.expected_share))

    def predict(self, inputs: ComponentInputs) -> Prediction:
        """NaN where it has no answer."""
        pairs = inputs.pairs
        assert pairs.history is not None
        knots = self.zero_shot(pairs.history, pairs.times.later, inputs.settings.schema.special_days)
        knots = (knots - pairs.last[..., None]) / pairs.unit[..., None]
        change = distributions.moments(knots)[0]
        # The stack's errors are those at the horizon, and spread from there on.
        errors = (knots - change[..., None]) / pairs.lead.clamp(min=1).sqrt()[:, None, None]
        return Prediction(change.float(), quantiles=errors.float())

    def mixed(self, inputs: ComponentInputs, change: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """With the others' `change` [N, D] and `errors` [N, D, levels]."""
        own = self.predict(inputs)
        assert own.quantiles is not None
        answered = own.quantiles.isfinite().all(-1)
        share = self.share / (1 + (_FEW_VALUES / inputs.pairs.count) ** 2)
        change = change.lerp(own.change, share).where(answered, change)
        return change, errors.lerp(own.quantiles, share[..., None]).where(answered[..., None], errors)

    def weigh(self, own: Prediction, others: Tensor, happened: Tensor, mask: Tensor, origins: Tensor) -> None:
        """By the quantile loss of N held-out changes that `happened`, beside the `others`' knots [N, D, levels]."""
        assert own.quantiles is not None
        knots, candidates = own.change[..., None] + own.quantiles, torch.linspace(-0.5, 1.5, 21)
        alone, theirs = (distributions.quantile_loss(side, happened) for side in (knots, others))
        for channel, rows in enumerate((mask & knots.isfinite().all(-1)).T):
            mixes = others[rows, channel, None].lerp(knots[rows, channel, None], candidates[:, None])
            losses = distributions.quantile_loss(mixes, happened[rows, channel, None])
            prior = share_by_losses(alone[rows, channel], theirs[rows, channel], origins[rows])
            share = drawn_towards(prior, _SHARE_SPREAD, candidates, losses, origins[rows])
            self.share[channel] = min(share, 1) if share >= _LEAST_SHARE and rows.any() else 0
