"""How good the forecast means are."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from lightning import Trainer

from lightning_njode.callbacks.metrics import sum_and_count
from lightning_njode.callbacks.scores import Contribution, Scores, datamodule_of
from lightning_njode.core import Batch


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

    `last_value_eval_metric` is the same for the last observation. Where both variances are known,
    `variance_error` is the sum of |learnt - true| over the sum of the true variance.
    """

    def names(self, model: Any) -> Sequence[str]:
        return "eval_metric", "last_value_eval_metric", "variance_error"

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        if (truth := batch.truth) is None:
            return
        forecast = model.predict(batch.history(), truth.times)
        last = batch.last_values(truth.times, model.schema.per_channel("mean", batch.values))
        for name, mean in (("eval_metric", forecast.mean), ("last_value_eval_metric", last)):
            yield name, ((mean - truth.mean) ** 2).sum(), mean.numel()
        if forecast.variance is not None and truth.variance is not None:
            yield "variance_error", (forecast.variance - truth.variance).abs().sum(), truth.variance.sum()


class ForecastError(Scores):
    """`mse` in the data's units, beside `last_value_mse` and the training mean's `mean_mse`.

    With several channels, `relative_mse` is the mean over channels of mse / last_value_mse, in which no
    channel's unit dominates. The test set also gets the data set's own baselines.
    """

    def names(self, model: Any) -> Sequence[str]:
        channels = range(len(model.schema.channels))
        return (
            "mse",
            "last_value_mse",
            "mean_mse",
            *(f"{kind} {i}" for kind in ("ours", "last") for i in channels),
        )

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[Contribution]:
        targets, schema = outputs["targets"], model.schema
        mask, mean = (
            targets.mask & schema.per_channel("scored", targets.mask),
            schema.per_channel("mean", batch.values),
        )
        forecasts = outputs["forecast"].mean, batch.last_values(targets.times, mean), mean
        errors = [((forecast - targets.values).double() ** 2).where(mask, 0) for forecast in forecasts]
        for name, error in zip(("mse", "last_value_mse", "mean_mse"), errors, strict=True):
            yield name, *sum_and_count(error, mask, schema.averaging)
        counts = mask.sum((0, 1))
        for kind, error in zip(("ours", "last"), errors, strict=False):
            for channel, (total, count) in enumerate(zip(error.sum((0, 1)), counts, strict=True)):
                yield f"{kind} {channel}", total, count

    def report(self, trainer: Trainer, model: Any, split: str, scores: dict[str, float]) -> dict[str, float]:
        ratios = []
        for i, channel in enumerate(model.schema.channels):
            ours, last = (scores.pop(f"{kind} {i}", 0.0) for kind in ("ours", "last"))
            if last > (1e-6 * channel.scale) ** 2:  # the last value is exact for a constant channel
                ratios.append(ours / last)
        if len(ratios) > 1:
            scores["relative_mse"] = fmean(ratios)
        if split.startswith("test") and hasattr(datamodule_of(trainer), "baseline_scores"):
            scores |= datamodule_of(trainer).baseline_scores(split)
        return scores
