"""Rows at any times, on the regular grid that a pretrained model needs."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_njode.core import SeriesSet, SpecialDays

_NEAR = 0.25  # of a step. Months differ from their mean by a tenth, and half of all random gaps are so near
_LEAST_NEAR = 0.9  # of the gaps


def step_of(data: SeriesSet) -> float | None:
    """The step of the grid that the measured rows lie on or near: their usual gap, or else their shortest."""
    measured = data.column("mask").any(-1).numpy()
    times, series = data.column("times").numpy()[measured], data.history.series().numpy()[measured]
    gaps = np.diff(times)[np.diff(series) == 0]
    gaps = gaps[gaps > 0]
    for guess in np.quantile(gaps, [0.5, 0.05], method="lower") if len(gaps) else ():
        step = gaps[np.abs(gaps / guess - 1) < _NEAR].mean()
        steps = np.maximum(np.round(gaps / step), 1)
        near = np.abs(gaps / step - steps) < _NEAR
        if near.mean() >= _LEAST_NEAR:
            return float(gaps[near].sum() / steps[near].sum())
    return None


class Window(NamedTuple):
    """One origin's rows, a step apart and with NaN in the gaps. Each line is standardised by its past."""

    past: np.ndarray  # [D + K, steps] float32, which ends at the origin
    future: np.ndarray  # [K, length] float32, of the known columns
    center: np.ndarray  # [D], like the next
    scale: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, plan: np.ndarray, step: float, context: int, length: int) -> "Window":
        """From the `rows` [n, 1 + D + K] up to the origin, and the `plan` [m, 1 + K] after it."""
        # Each gap is rounded, and not each time, so that months and changing clocks cause no drift.
        places = np.r_[0, np.round(np.diff(rows[:, 0]) / step).cumsum()]
        size = int(min(places[-1] + 1, context))
        past = _laid_out(rows[:, 1:], places - places[-1] + size - 1, size)
        future = _laid_out(plan[:, 1:], np.round((plan[:, 0] - rows[-1, 0]) / step) - 1, length)

        lines = np.ma.masked_invalid(past)
        center, scale = (
            lines.mean(1).filled(0),
            np.where(lines.ptp(1).filled(0) > 0, lines.std(1).filled(1), 1),
        )
        channels = len(past) - len(future)
        past = (past - center[:, None]) / scale[:, None]
        future = (future - center[channels:, None]) / scale[channels:, None]
        return cls(past.astype(np.float32), future.astype(np.float32), center[:channels], scale[:channels])

    def with_days(self, special_days: SpecialDays | None, origin: float, step: float) -> "Window":
        """With their effect as one more known column, if any of them is to come."""
        if special_days is None:
            return self
        size = self.past.shape[1]
        times = origin + step * torch.arange(
            1 - size, 1 + self.future.shape[1], dtype=torch.float64, device="cpu"
        )
        times += min(step / 4, 3600)  # so that a change of the clocks moves no midnight into the day before
        past, future = np.split(special_days.at(times[None]).float().numpy(), [size], 1)
        if not future.any():
            return self
        return self._replace(
            past=np.concatenate([self.past, past]), future=np.concatenate([self.future, future])
        )


def _laid_out(rows: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """[columns, size]. Of the values that share a place, the last stays."""
    lines = np.full((rows.shape[1], size), np.nan)
    row, column = (~np.isnan(rows) & ((places >= 0) & (places < size))[:, None]).nonzero()
    lines[column, places[row].astype(int)] = rows[row, column]
    return lines


def snapped(steps: np.ndarray) -> np.ndarray:
    """A number of steps that is near a whole one becomes that. The others spread out between."""
    whole = np.floor(steps)
    return whole + np.clip((steps - whole - _NEAR) / (1 - 2 * _NEAR), 0, 1)
