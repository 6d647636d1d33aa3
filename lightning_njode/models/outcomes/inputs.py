"""A `Summary` as one standardised row: the channels' summaries, then the covariates', then the clock's."""

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.models.outcomes.normal_scores import NormalScores
from lightning_njode.models.outcomes.summaries import (
    CHANNEL_SUMMARIES,
    CLOCK_SUMMARIES,
    Summary,
    covariate_names,
)

_LEAST_SPREAD = 0.15  # added to each column's deviation, so that one that hardly varies stays small
_COVARIATE_FORMS = 3  # the score, its size, and whether it is missing


def clock_column(inputs: Tensor, name: str) -> Tensor:
    """One of `CLOCK_SUMMARIES` from standardised rows, [N]."""
    return inputs[:, CLOCK_SUMMARIES.index(name) - len(CLOCK_SUMMARIES)]


class Standardiser(nn.Module):
    """Each column is held to its range in training, so no history takes a model far from what it has seen."""

    mean: Tensor  # [columns], like the rest
    spread: Tensor
    least: Tensor
    most: Tensor
    last_values: Tensor  # bool: the last values, the covariates' scores, the time and the age

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        channels, covariates = schema.names["channels"], covariate_names(schema)
        self.scores = NormalScores(len(covariates))
        # The variable that each column is of. The clock belongs to none.
        self.variables: list[str | None] = [name for name in channels for _ in CHANNEL_SUMMARIES]
        time = [" ".join(schema.table["time_column"])] if schema.outcome and schema.outcome.time_axis else []
        self.variables += [*covariates * _COVARIATE_FORMS, *time, *[None] * len(CLOCK_SUMMARIES)]
        last = [summary == "last" for _ in channels for summary in CHANNEL_SUMMARIES]
        last += [form == 0 for form in range(_COVARIATE_FORMS) for _ in covariates]
        last += [True] * len(time)
        last += [summary == "age" for summary in CLOCK_SUMMARIES]
        self.register_buffer("last_values", torch.tensor(last), persistent=False)
        for name, value in {"mean": 0.0, "spread": 1.0, "least": -torch.inf, "most": torch.inf}.items():
            self.register_buffer(name, torch.full((len(last),), value))

    def fit(self, summary: Summary) -> None:
        for i, column in enumerate(summary.covariates.T):
            self.scores.fit(i, column)
        columns = self._columns(summary)
        self.mean[:], self.spread[:] = columns.mean(0), columns.std(0, correction=0) + _LEAST_SPREAD
        self.least[:], self.most[:] = columns.amin(0), columns.amax(0)

    def forward(self, summary: Summary) -> Tensor:
        """[N, columns]"""
        return self._columns(summary).clamp_(self.least, self.most).sub_(self.mean).div_(self.spread)

    def _columns(self, summary: Summary) -> Tensor:
        missing = summary.covariates.isnan()
        scores = self.scores(summary.covariates, ~missing)
        return torch.cat(
            [summary.channels.flatten(1), scores, scores.abs(), missing.to(scores), summary.clock], 1
        )
