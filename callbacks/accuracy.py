"""How good the forecast means are."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor

from lightning_njode.callbacks.metrics import sum_and_count
from lightning_njode.callbacks.naive import naive_forecasts
from lightning_njode.callbacks.scores import Contribution, Scores, datamodule_of
from lightning_njode.core import CHANCE_OVERLAP, Averaging, Batch, Variable, recognised


class LossComparison(Scores):
    """`loss`, beside the `optimal_loss` that the true conditional mean scores on the same data."""

    def names(self, model: Any) -> Sequence[str]:
        return "loss", "optimal_loss"

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        yield "loss", outputs["loss"] * len(batch), len(batch)
        if batch.truth is not None:
            optimal = model.loss_of(batch.history(), batch.truth.before, batch.truth.after)
            if optimal is not None:
                yield "optimal_loss", optimal * len(batch), len(batch)


class EvaluationMetric(Scores):
    """`eval_metric`: the mean over paths, grid and channels of (prediction - true conditional mean)^2.

    `last_value_eval_metric` is the same for the last observation that is fed in, or else the mean. Where both
    variances are known, `variance_error` is the sum of |learnt - true| over the sum of the true variance.
    """

    def names(self, model: Any) -> Sequence[str]:
        return "eval_metric", "last_value_eval_metric", "variance_error"

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        if (truth := batch.truth) is None or "line" in outputs:  # the truth is that of a forecast
            return
        forecast = model.predict(batch.history(), truth.times)
        fed, scored = (model.schema.per_channel(role, batch.mask) for role in ("fed", "scored"))
        seen = replace(batch, mask=batch.mask & fed)
        last = seen.last_values(truth.times, model.schema.per_channel("mean", batch.values))
        for name, mean in (("eval_metric", forecast.mean), ("last_value_eval_metric", last)):
            errors = ((mean - truth.mean) ** 2)[..., scored]
            yield name, errors.sum(), errors.numel()
        if forecast.variance is not None and truth.variance is not None:
            errors = (forecast.variance - truth.variance).abs()
            yield "variance_error", errors[..., scored].sum(), truth.variance[..., scored].sum()


class ForecastError(Scores):
    """`mse` in the data's units, beside `last_value_mse`, `seasonal_naive_mse` and the training mean's `mean_mse`.

    With several channels, `relative_mse` is the mean over channels of mse / last_value_mse, in which no
    channel's unit dominates. It counts values that have a predecessor, in channels that move.
    `seasonal_relative_mse` is the same against the seasonal naive forecast. `trained_on` is the share of the
    scored rows that the model has learnt from, if it knows of any. The test set also gets the data set's own
    baselines.
    """

    def names(self, model: Any) -> Sequence[str]:
        channels = range(len(model.schema.channels))
        pooled = "mse", "last_value_mse", "seasonal_naive_mse", "mean_mse", "trained_on"
        apart = (f"{kind} of {i}" for kind in pooled[:4] for i in channels)
        return *pooled, *apart, *(f"{kind} {i}" for kind in pooled[:3] for i in channels)

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        targets, schema = outputs["targets"], model.schema
        mask = targets.exact & schema.per_channel("scored", targets.mask)
        mean = schema.per_channel("mean", batch.values)
        first = batch.times[..., None].where(batch.mask, torch.inf)
        first = torch.nn.functional.pad(first, (0, 0, 0, 1), value=torch.inf).amin(1, keepdim=True)
        preceded = mask & (first <= targets.measured_until[..., None])
        forecasts = {"mse": outputs["forecast"].mean}
        forecasts |= {f"{name}_mse": naive for name, naive in naive_forecasts(batch, targets, schema).items()}
        for name, forecast in forecasts.items():
            error = schema.difference(forecast, targets.values).double() ** 2
            yield from _averaged(name, error, mask, schema.averaging)
            for channel, sums in enumerate(
                zip(error.where(preceded, 0).sum((0, 1)), preceded.sum((0, 1)), strict=True)
            ):
                yield f"{name} {channel}", *sums
        error = schema.difference(mean, targets.values).double() ** 2
        yield from _averaged("mean_mse", error, mask, schema.averaging)
        if batch.targets is None and (learnt_from := outputs.get("learnt_from", schema.learnt_from)):
            yield "trained_on", *recognised(learnt_from, batch, batch.scored().mask.any(-1))

    def report(self, trainer: Trainer, model: Any, split: str, scores: dict[str, float]) -> dict[str, float]:
        channels = model.schema.channels
        by_channel = defaultdict(list)
        for key in [key for key in scores if " of " in key]:
            by_channel[key.split()[0]].append(scores.pop(key))
        scores |= {name: fmean(parts) for name, parts in by_channel.items()}
        ours = [scores.pop(f"mse {i}", 0.0) for i in range(len(channels))]
        for name, rival in (
            ("relative_mse", "last_value_mse"),
            ("seasonal_relative_mse", "seasonal_naive_mse"),
        ):
            theirs = [scores.pop(f"{rival} {i}", 0.0) for i in range(len(channels))]
            ratios = [
                a / b for a, b, channel in zip(ours, theirs, channels, strict=True) if b > _rounding(channel)
            ]
            if ratios and sum(channel.scored for channel in channels) > 1:
                scores[name] = fmean(ratios)
        if scores.get("trained_on", 1) < CHANCE_OVERLAP:
            del scores["trained_on"]
        if split.startswith("test") and hasattr(datamodule_of(trainer), "baseline_scores"):
            scores |= datamodule_of(trainer).baseline_scores(split)
        return scores


def _averaged(name: str, errors: Tensor, mask: Tensor, averaging: Averaging) -> Iterator[Contribution]:
    totals, counts = sum_and_count(errors, mask, averaging)
    if averaging == "channel":
        yield from ((f"{name} of {i}", *sums) for i, sums in enumerate(zip(totals, counts, strict=True)))
    else:
        yield name, totals, counts


def _rounding(channel: Variable) -> float:
    """The squared error below which a baseline is exact, as the last value is for a constant channel."""
    return (1e-6 * channel.scale * (channel.mean if channel.log else 1)) ** 2
