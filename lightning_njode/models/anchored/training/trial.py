"""The few validation origins at which a pretrained model is asked, once, to be weighed after each epoch."""

from dataclasses import replace

import torch

from lightning_njode.core import SeriesSet
from lightning_njode.features import Settings, Summaries
from lightning_njode.models.anchored.components.pretrained import Pretrained
from lightning_njode.models.anchored.stack import Stack
from lightning_njode.models.anchored.training.pairs import outcomes_of
from lightning_njode.models.pretrained.origins import from_few_origins, numbered, validation_batch


class Trial:
    """The others are judged by their first member, which has not seen the validation set."""

    def __init__(
        self, stack: Stack, pretrained: Pretrained, settings: Settings, splits: dict[str, SeriesSet]
    ) -> None:
        settings = replace(settings, history_rows=max(settings.history_rows, pretrained.history))
        batch = validation_batch(splits)
        targets = from_few_origins(batch, batch.ahead(settings.horizon), settings.schema)
        wanted = targets.mask.any(-1)
        pairs, self.outcomes = outcomes_of(Summaries(settings, batch), targets, wanted)
        self.request = stack.request(pairs, settings, [0], weighed=False)
        self.pretrained, self.origins = pretrained, numbered(targets)[wanted]
        self.prediction = pretrained.predict(self.request.inputs)

    @torch.no_grad()
    def weigh(self, stack: Stack) -> None:
        change, errors = stack.changes(self.request)
        knots, outcomes = change[..., None] + errors, self.outcomes
        self.pretrained.weigh(self.prediction, knots, outcomes.change, outcomes.mask, self.origins)
