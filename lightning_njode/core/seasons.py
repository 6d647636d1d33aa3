"""Patterns that repeat, and where in them a time falls."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core.batch import Batch, Targets
from lightning_njode.numerics import latest_with_key

DAY = 86_400.0
YEAR = 365.2425 * DAY
MONTH = YEAR / 12


@dataclass(frozen=True)
class Season:
    """A cycle, divided into as many `bins` as the data resolves.

    Attributes:
        period: Its length in the data's unit of time, which for dates is the second.
        offset: The phase of the first bin's centre, so that rows on a grid fall on centres.
        yearly: Follow the calendar, so that a date has the same phase in every year.
        zone: The zone whose clocks the cycle follows.
        monthly: Follow the calendar, so that the cycle begins with each month, however long that is.
    """

    period: float
    bins: int
    offset: float = 0.0
    yearly: bool = False
    zone: str | None = None
    monthly: bool = False

    def phase(self, times: Tensor) -> Tensor:
        """How far through the cycle each time is, from 0 to 1."""
        if self.zone is not None:
            times = times + times.new_tensor(_ahead_of_utc(times.cpu().numpy(), self.zone))
        if self.yearly or self.monthly:
            share = _share_of_year if self.yearly else _share_of_month
            cycles = times.new_tensor(share(times.cpu().numpy())) - self.offset
        else:
            cycles = times / self.period - self.offset
        return cycles - cycles.floor()  # `% 1` takes ten times as long

    def bin(self, times: Tensor) -> Tensor:
        return (self.phase(times) * self.bins).round().long() % self.bins

    def naive(self, batch: Batch, targets: Targets, otherwise: Tensor) -> Tensor:
        """The seasonal naive forecast, [B, Q, D]: the latest value in the same bin, or else `otherwise`."""
        series, rows, channels = batch.mask.nonzero(as_tuple=True)
        if not len(series):
            return otherwise
        size = batch.mask.shape[-1]
        keys, order = ((series * size + channels) * self.bins + self.bin(batch.times)[series, rows]).sort(
            stable=True
        )
        cells = torch.arange(len(batch) * size, device=keys.device).view(-1, 1, size)
        until = (
            torch.searchsorted(batch.times.contiguous(), targets.measured_until.contiguous(), right=True) - 1
        )
        found = latest_with_key(
            keys, rows[order], cells * self.bins + self.bin(targets.times)[..., None], until[..., None]
        )
        return batch.values[batch.mask][order[found]].where(found >= 0, otherwise)


def spoken_span(span: float, dates: bool) -> str:
    """A length of time as a user would give it."""
    if not dates:
        return f"{span:g}"
    if span == MONTH:
        return "1mo"
    units = (("d", DAY), ("h", 3600), ("min", 60))
    return next(
        (f"{span / size:g}{unit}" for unit, size in units if span % size == 0 or span > 3 * size),
        f"{span:g}s",
    )


def local_days(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """The dates, on the clocks of `zone`."""
    return _stamps(seconds if zone is None else seconds + _ahead_of_utc(seconds, zone)).astype("M8[D]")


def _stamps(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds).astype("datetime64[s]")


def _ahead_of_utc(seconds: np.ndarray, zone: str) -> np.ndarray:
    stamps = pd.DatetimeIndex(_stamps(seconds).ravel())
    local = stamps.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return (local - stamps).total_seconds().to_numpy(copy=True).reshape(seconds.shape)


def _share_of_month(seconds: np.ndarray) -> np.ndarray:
    """Every month counts 31 days. Shorter ones skip those after the 20th, so that both of their ends line up."""
    months = _stamps(seconds).astype("datetime64[M]")
    start, end = (month.astype("datetime64[s]").astype(float) for month in (months, months + 1))
    days = (np.round(seconds) - start) / DAY
    return (days + (31 - (end - start) / DAY) * (days >= 20)) / 31


def _share_of_year(seconds: np.ndarray) -> np.ndarray:
    """Every year counts 366 days, and common years skip the 29th of February."""
    years = _stamps(seconds).astype("datetime64[Y]")
    start, end = (year.astype("datetime64[s]").astype(float) for year in (years, years + 1))
    days = (np.round(seconds) - start) / DAY
    return (days + ((end - start < 366 * DAY) & (days >= 59))) / 366
