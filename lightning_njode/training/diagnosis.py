"""Why a model may have lost to a naive forecast, judged from its errors and its data."""

from typing import Any, NamedTuple

import pandas as pd
from lightning import Trainer

from lightning_njode.core import Schema, SeriesSet
from lightning_njode.models import AnchoredPDNJODE, Chronos

_LEVEL = 1.1  # a ratio of errors that a test set can hardly tell from 1
_SPIKE = 50  # times a series' median change. A normal change passes 8 once in ten million
_SIZE_RANGE = 30  # the largest series over the smallest
_BIASED = 0.7  # of the RMSE: half of the squared error
_FEW_VALUES = 200


class Loss(NamedTuple):
    """How a model loses."""

    extent: str  # in words
    losers: pd.DataFrame  # rows of `SeriesScores.comparison`
    ratio: float  # of its error to the naive forecast's


def likely_cause(loss: Loss, series: pd.DataFrame, results: dict[str, float], trainer: Trainer) -> str:
    """The first cause that the evidence supports, and its cure. `series` is the whole comparison."""
    schema: Any = trainer.lightning_module.schema
    splits = getattr(vars(trainer)["datamodule"], "splits", {})
    losers, channels = loss.losers, [channel for channel in schema.channels if channel.scored]
    seasonal = (losers["rival"] == "seasonal_naive").mean() > 0.5
    for name in sorted({"train", "test"} & splits.keys()):
        if spike := _spike(splits[name], schema):
            return (
                f"The likely cause is extreme values, such as {spike}. If that is a code or an error, name it in "
                "missing_values or remove it."
            )
    if _worse_when_small(series) and not all(channel.log for channel in channels):
        return (
            "The smaller a series is, the worse it does, so the likely cause is that the large ones decided "
            "training. Set log_columns, or train on series of like size."
        )
    if loss.ratio < _LEVEL and not seasonal:
        return (
            "The two are about level, as on a random walk, whose past says nothing more. Further columns that drive "
            "the series may help, as known_columns or control_columns."
        )
    if isinstance(trainer.lightning_module, Chronos):
        return "This model learns nothing from the table. table/auto and table/best do."
    if _cut_short(results, trainer):
        return "Training ended at its limit, likely too early. Raise trainer.max_epochs or max_steps."
    if seasonal and not isinstance(trainer.lightning_module, AnchoredPDNJODE):
        return "The likely cause is a season that this model does not use. table/auto does, given a few cycles of it."
    if abs(bias := losers["bias"].median()) > _BIASED:
        return (
            f"Its forecasts are too {'high' if bias > 0 else 'low'} throughout, so the likely cause is a level "
            "or trend that training did not see. Train on recent rows, or give the reason as known_columns."
        )
    if seasonal:
        return "The likely cause is a season that has changed, or of which training saw too few cycles."
    if 0 < (values := sum(channel.size or 0 for channel in channels)) < _FEW_VALUES:
        return f"The likely cause is too little data: it was trained on {values} values."
    return (
        "No common cause shows. Plot the worst series' forecasts, and until then prefer the naive forecast."
    )


def _worse_when_small(series: pd.DataFrame) -> bool:
    """Whether sizes vary widely, and their rank correlation with the ratios is two standard errors below zero."""
    sizes, ratios = series["size"], series["ratio"]
    if sizes.max() <= _SIZE_RANGE * sizes.min() or ratios.nunique() < 2:
        return False
    return sizes.corr(ratios, method="spearman") < -2 / len(series) ** 0.5


def _cut_short(results: dict[str, float], trainer: Trainer) -> bool:
    """Whether this command trained, and a limit rather than early stopping ended that."""
    if "fit/epochs" not in results:
        return False
    return trainer.max_steps > 0 or results["fit/epochs"] == trainer.max_epochs


def _spike(data: SeriesSet, schema: Schema) -> str | None:
    """Names the value that stands out most from both its neighbours, if that is far more than is usual."""
    owners, values, mask = data.history.series(), data.column("values"), data.column("mask")
    for index, channel in enumerate(schema.channels):
        if channel.log or channel.count or schema.doses:  # these rise by orders of magnitude by nature
            continue
        measured = pd.Series(values[mask[:, index], index].double().numpy())
        series = owners[mask[:, index]].numpy()
        before, after = (measured.groupby(series).diff(lag).abs() for lag in (1, -1))
        usual = before.where(before > 0).groupby(series).transform("median")
        heights = (before.clip(upper=after.fillna(0)) / usual).fillna(0)
        if len(heights) and heights.max() > _SPIKE:
            return f"{measured[heights.idxmax()]:g} in {channel.name!r}"
    return None
