"""A pretrained model alone, as a LightningModule."""

import logging
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Forecast, Schema, Targets, all_finite, require, spoken_span
from lightning_njode.features import RawHistory, RawRows, Running, model_zero, usual_gap, usual_horizon
from lightning_njode.models.base import Filter, Forecaster, Memory, Past, Position, check_times
from lightning_njode.models.pretrained.evidence import drawn_towards
from lightning_njode.models.pretrained.origins import (
    for_scoring,
    from_few_origins,
    numbered,
    validation_batch,
)
from lightning_njode.models.pretrained.zero_shot import CONTEXT, ZeroShot, located
from lightning_njode.numerics import distributions

log = logging.getLogger(__name__)

_WIDTH_SPREAD = 0.1  # of the prior on the logarithm of a factor on the intervals
_RECENT = 32  # rows, which show how far a series usually moves


class Chronos(Filter):
    """Forecasts from the channels and the known columns, on the grid that the rows lie on or near.

    A fit trains nothing. It finds the grid, and scales the intervals to the validation errors. Controls, doses and
    context are not used. A checkpoint holds the model's name and revision, and not its weights.

    Args:
        pretrained: Any model of the package `chronos-forecasting`: its name on the Hugging Face hub, or its folder.
    """

    log_width: Tensor  # [D]
    non_negative: Tensor  # [D], in training
    _slow = True

    def __init__(self, *, pretrained: str = "amazon/chronos-2", **options: Any) -> None:
        super(Filter, self).__init__(**options)  # the option of `Filter` is for models that train
        self.pretrained = located(pretrained)
        self.unused = nn.Parameter(torch.zeros(()))  # An optimiser needs one, and so does DDP.

    def bind(self, schema: Schema) -> Self:
        return super().bind(replace(schema, horizon=schema.horizon or usual_horizon(schema)))

    def build(self, schema: Schema) -> None:
        self.zero_shot = ZeroShot(self.pretrained, schema)
        self.register_buffer("log_width", torch.zeros(len(schema.channels)))
        self.register_buffer("non_negative", torch.zeros(len(schema.channels), dtype=torch.bool))

    def loss(self, batch: Batch) -> Tensor:
        return 0 * self.unused

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        self.trainer.should_stop = (
            True  # after one validation, from which callbacks learn how errors go together
        )

    def on_fit_start(self) -> None:
        splits = getattr(getattr(self._trainer, "datamodule", None), "splits", None)
        if splits is None:
            return
        self.zero_shot.fit(splits["train"])
        if not self.zero_shot.step:
            gap = spoken_span(usual_gap(self.schema), self.schema.dates)
            log.warning(
                f"The rows lie on no regular grid, so {self.pretrained} gets them rounded to steps of {gap}. "
                "table/auto works at the true times, and is likely to do better."
            )
        train = splits["train"]
        self.non_negative.copy_(~(train.column("mask") & (train.column("values") < 0)).any(0))
        self._calibrate(validation_batch(splits))

    def _calibrate(self, batch: Batch) -> None:
        targets = from_few_origins(batch, batch.ahead(self.schema.horizon or 0), self.schema)
        history, _ = self._history(batch.history(), targets.measured_until, None)
        knots, origins = self._knots(history, targets.times), numbered(targets).flatten()
        scaled = Schema(self.schema.channels).scale(
            Batch(targets.times, targets.values, targets.mask), torch.float64
        )
        middle, candidates = knots[..., knots.shape[-1] // 2], torch.linspace(-1, 1, 41)
        errors, spreads = scaled.values.flatten(0, 1) - middle, knots - middle[..., None]
        steps = history.latest(_RECENT)[..., 1:].diff(dim=1).abs().nanmean(1).nan_to_num()
        # A series that has not moved has no spread that a factor could mend.
        for channel, measured in enumerate((targets.exact.flatten(0, 1) & (steps > 0)).T):
            own, error = spreads[measured, channel], errors[measured, channel]
            # In a unit that is known at the origin. Weights that knew the errors would favour narrow intervals.
            unit = own.abs().mean(-1, keepdim=True) + steps[measured, channel, None]
            widths = (own / unit)[:, None] * candidates.exp()[:, None]
            losses = distributions.quantile_loss(widths, error[:, None] / unit)
            self.log_width[channel] = drawn_towards(0, _WIDTH_SPREAD, candidates, losses, origins[measured])

    def targets_of(self, batch: Batch) -> Targets:
        return for_scoring(self._trainer, batch, super().targets_of(batch), self.schema)

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        check_times(batch.times, times)
        return self._forecast(self._history(batch, origins, None)[0], times, batch.values.dtype)

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        times = times.expand(len(batch), -1) if times.ndim == 1 else times
        check_times(batch.times, times)
        history, memory = self._history(batch, times, past and past[1])
        position = Position(memory["rows"][:, -1, 0], memory["rows"][:, -1, :0])
        return self._forecast(history, times, batch.values.dtype), (position, memory)

    def _history(self, batch: Batch, origins: Tensor, memory: Memory | None) -> tuple[RawRows, Memory]:
        batch = self.schema.scale(batch.to("cpu"), torch.float64)
        require(
            all_finite(batch.values), "Batch.values is not finite where the mask is true. Mask those entries."
        )
        batch = replace(batch, mask=batch.mask & self.schema.per_channel("fed", batch.mask))
        slots = torch.searchsorted(batch.times.contiguous(), origins.cpu().contiguous(), right=True)
        series = torch.arange(len(batch), device="cpu")[:, None].expand_as(slots)
        running = Running(memory)
        history = RawHistory(running, batch, self.schema, CONTEXT).at((series.flatten(), slots.flatten()))
        return history, running.kept

    def _knots(self, history: RawRows, times: Tensor) -> Tensor:
        """[N, D, levels]. Without an answer, the last value stands in, with the table's spread."""
        self.zero_shot.device = self.device
        knots = self.zero_shot(history, times.cpu().flatten(), self.schema.special_days)
        last = history.latest(1)[:, 0, 1:].nan_to_num()
        return knots.where(~knots.isnan(), last[..., None] + last.new_tensor(distributions.SCORES))

    def _forecast(self, history: RawRows, times: Tensor, dtype: torch.dtype) -> Forecast:
        knots, schema = self._knots(history, times), self.schema
        middle = knots[..., knots.shape[-1] // 2, None]
        knots = middle + (knots - middle) * self.log_width.cpu().exp()[:, None]
        floored = self.non_negative.cpu() & ~schema.per_channel("log", self.non_negative.cpu())
        floored = floored & ~history.any_below(model_zero(schema, knots) - 1e-9, CONTEXT)
        zero = model_zero(schema, knots)[:, None]
        mean, variance = distributions.moments(knots.where(~floored[..., None], knots.maximum(zero)))
        forecast = Forecast(mean, variance + 1e-12, knots=knots, non_negative=floored)
        forecast = forecast.map(lambda x: x.view(*times.shape, *x.shape[1:]).to(times.device))
        return replace(schema.restore(forecast, dtype), non_negative=forecast.non_negative)

    def _quick(self) -> Forecaster | None:
        return None

    def _choices(self) -> str | None:
        step = spoken_span(float(self.zero_shot.step) or usual_gap(self.schema), self.schema.dates)
        return (
            f"{self.pretrained} forecasts in steps of {step}. Held-out errors made its intervals "
            f"{float(self.log_width.exp().mean()):.2f} times as wide. It is slow, so the scores are from a sample "
            "of origins."
        )
