"""A model whose forecasts show every row that it was given, and tables for it."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from lightning_njode import Forecast, Forecaster
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models.base import Filter


class Ledger(Filter):
    """Adds up every value and input with a weight for its time, so a row that is lost or fed twice shows."""

    rows_seen = 0

    def resume(self, batch, times, past=None):
        Ledger.rows_seen += batch.times.numel()
        amounts = (batch.values + 3).where(batch.mask, 0)  # so that zeros count
        if batch.censored is not None:
            amounts = amounts + 5 * batch.censored
        if batch.dose is not None:
            amounts = amounts + batch.dose.nan_to_num().sum(-1, True)
        for held in (batch.control, batch.context, batch.known):
            if held is not None:
                held = held if held.ndim == 3 else held[:, None]
                amounts = amounts + held.nan_to_num().sum(-1, True) * batch.mask
        amounts = amounts * (2 + batch.times.sin())[..., None]
        before = past[1]["total"] if past else torch.zeros_like(amounts[:, 0])
        mean = before[:, None] + (batch.times[:, None] <= times[..., None]).double() @ amounts
        if batch.known is not None:
            mean = mean + batch.known_at(times).nan_to_num().sum(-1, True)
        return Forecast(mean, torch.ones_like(mean)), ((), {"total": before + amounts.sum(1)})

    def predict_from(self, batch, times, origins):
        return Forecaster.predict_from(self, batch, times, origins)


class WholeHistory(Forecaster):
    def predict(self, batch, times):
        return Ledger.resume(self, batch, times)[0]


class Dying(Ledger):
    """Kills the first worker that runs it, and notes each time that it arrives in a process."""

    folder: Path

    def __setstate__(self, state):
        super().__setstate__(state)
        with (self.folder / "arrivals").open("a") as arrivals:
            print(os.getpid(), file=arrivals)

    def predict(self, batch, times):
        try:
            (self.folder / "alive").unlink()
        except FileNotFoundError:
            return super().predict(batch, times)
        os.kill(os.getpid(), signal.SIGKILL)


def bound(table, model=Ledger, **options):
    return model().bind(TableDataModule(table, id_column="id", time_column="time", **options).schema)


def panel(series=4, rows=70, seed=0):
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=rows)
    columns = {"id": np.arange(series)[::-1].repeat(rows) * 5, "time": np.tile(days, series)}
    return pd.DataFrame(columns | {"y": 15 + rng.normal(size=series * rows)})


def spoilt(values, rng):
    """With slips, lone zeros, runs of zeros and of codes, a lasting jump, and gaps."""
    values = values * rng.choice([1, 10, 0.1, 0, np.nan], len(values), p=[0.78, 0.04, 0.04, 0.04, 0.1])
    for wrong in (0, 0, 0, -999, 99999):
        values[rng.integers(len(values)) :][: rng.integers(2, 22)] = wrong
    values[rng.integers(len(values)) :][:15] *= 10
    return values


def receipts():
    """Shops that open on different days, of which the last hardly sells. The table's last rows are of one alone."""
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-06-20") + pd.to_timedelta(np.sort(rng.integers(0, 120, 900)) * 6, "h")
    table = pd.DataFrame({"id": rng.integers(0, 12, 900), "time": times, "y": rng.uniform(10, 20, 900)})
    last = pd.DataFrame(
        {"id": 3, "time": pd.to_datetime(["2024-07-21 18:00", "2024-07-22 06:00"]), "y": 11.0}
    )
    sparse = pd.DataFrame({"id": 12, "time": pd.to_datetime(["2024-06-21", "2024-07-02"]), "y": 12.0})
    return pd.concat([table, sparse, last], ignore_index=True)


def troubled_panel():
    """In order of time, so that each series spans any partitions. The last of two rows at one time counts."""
    table = panel(12, 40).assign(offer=lambda t: (t.index % 9 == 0) * 1.0)
    model = bound(table, known_columns="offer", repeats="last", horizon="3d")
    table = table.assign(y=table["y"].mask(table.index % 37 == 5, -999))
    again = table[table.index % 11 == 0].assign(y=16.5)
    return model, pd.concat([table.sort_values("time", kind="stable"), again], ignore_index=True)


def new_ids(table):
    """Queries of one series that has a history, and of several that have none."""
    times = table["time"].max() + pd.to_timedelta(np.arange(9), "D")
    return pd.DataFrame({"id": [5, *range(101, 109)], "time": times, "offer": 1.0})
