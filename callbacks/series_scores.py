"""Scores in which a small series counts as much as a large one, and the weighted quantile loss."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import Callback, Trainer
from torch import Tensor

from lightning_njode.callbacks.metrics import (
    WQL_LEVELS,
    Gathered,
    MeanAbsoluteScaledError,
    WeightedQuantileLoss,
    sum_by_series,
    with_series,
)
from lightning_njode.callbacks.naive import naive_forecasts, naive_scale
from lightning_njode.callbacks.scores import split_names
from lightning_njode.core import Batch, Forecast, Schema, Targets, doubts

_SUMS = ("values", "size", "error", "model", "last_value", "seasonal_naive")  # the last three are of squares
_ROUNDING = 1e-7  # of a series' own size: smaller errors are equal


class SeriesScores(Callback):
    """`mase` and `wql`. A table's test set also gets `losing_series`, the share on which a naive forecast wins.

    Attributes:
        comparison: After testing a table, a row for each `series` that changes. `ratio` is the model's RMSE over
            that of its `rival`, the better naive forecast. `values` counts the forecasts, `size` is the mean
            absolute value over the training set's mean, and `bias` is the mean error over the RMSE.
    """

    comparison: pd.DataFrame | None = None

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        channels, device = len(pl_module.schema.channels), pl_module.device
        nothing = torch.zeros(0, 1, channels, device=device)  # a device may get no series at all
        self._metrics = []
        for _ in split_names(trainer):
            mase, wql = MeanAbsoluteScaledError().to(device), WeightedQuantileLoss(channels).to(device)
            mase.update(nothing, nothing, nothing[:, 0])
            wql.update(nothing[..., None], nothing)
            self._metrics.append((mase, wql))
        self._sums = Gathered().to(device)
        self._sums.update(nothing.new_zeros(0, 1 + len(_SUMS) * channels))
        self._comparing = trainer.testing and bool(pl_module.schema.table)
        self.comparison = None

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if outputs is None:
            return
        forecast, targets, schema = outputs["forecast"], outputs["targets"], pl_module.schema
        batch = doubts.as_measured(batch)
        mask = targets.exact & schema.per_channel("scored", targets.mask)
        mase, wql = self._metrics[dataloader_idx]
        median = forecast.mean
        if forecast.variance is not None:
            quantiles = forecast.quantiles(WQL_LEVELS)
            median = quantiles[..., WQL_LEVELS.index(0.5)]
            wql.update(quantiles, targets.values, mask)
        errors = schema.difference(median, targets.values)
        mase.update(targets.values + errors, targets.values, naive_scale(batch, schema), mask, batch.ids)
        if self._comparing and not dataloader_idx and "line" not in outputs:
            self._sums.update(with_series(batch.ids, _sums(batch, targets, forecast, mask, schema)))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        splits = split_names(trainer)
        scores: dict[str, float] = {}
        for split, (mase, wql) in zip(splits, self._metrics, strict=True):
            scores |= {f"{split}/mase": mase.compute().item(), f"{split}/wql": wql.compute().item()}
        if self._comparing:
            self.comparison = _compare(*sum_by_series(self._sums.compute().cpu()), pl_module.schema)
            scores[f"{splits[0]}/losing_series"] = float((self.comparison["ratio"] > 1).mean())
        for name, score in scores.items():
            if not np.isnan(score):
                pl_module.log(name, score, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end


def _sums(batch: Batch, targets: Targets, forecast: Forecast, mask: Tensor, schema: Schema) -> Tensor:
    """Each series' `_SUMS` for each channel, [B, sums * D]."""
    naive = naive_forecasts(batch, targets, schema)
    forecasts = forecast.mean, naive["last_value"], naive.get("seasonal_naive", naive["last_value"])
    errors = [schema.difference(values, targets.values).double() for values in forecasts]
    terms = [mask.double(), targets.values.double().abs(), errors[0], *(error**2 for error in errors)]
    return torch.cat([term.where(mask, 0).sum(1) for term in terms], 1)


def _compare(series: Tensor, sums: Tensor, schema: Schema) -> pd.DataFrame:
    """Channels have units of their own, so a series' ratio is the geometric mean of theirs, weighted by values."""
    counts, sizes, errors, *squares = sums.chunk(len(_SUMS), 1)
    model, *naive = ((total / counts).sqrt() for total in squares)
    exact = _ROUNDING * sizes / counts
    counted = naive[0] > exact  # nothing can beat the last value of a constant
    weights = counts * counted

    def mean(by_channel: Tensor) -> Tensor:
        return (by_channel.where(counted, 0) * weights).sum(1) / weights.sum(1)

    last, seasonal = (mean((model.maximum(exact) / rival.maximum(exact)).log()).exp() for rival in naive)
    comparison = pd.DataFrame(
        {
            "series": series.numpy(),
            "values": weights.sum(1).long().numpy(),
            "ratio": last.maximum(seasonal).round(decimals=3).numpy(),
            "rival": np.where((seasonal > last).numpy(), "seasonal_naive", "last_value"),
            "size": mean(sizes / counts / schema.per_channel("mean", sums).abs().maximum(exact)).numpy(),
            "bias": mean(errors / counts / model.maximum(exact)).numpy(),
        }
    )
    return comparison[comparison["values"] > 0].reset_index(drop=True)
