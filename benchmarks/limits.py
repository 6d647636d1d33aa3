"""The memory that the largest allowed requests take, each in a process of its own.

python -m benchmarks.limits [REQUEST ...]
"""

import argparse
import logging
import multiprocessing
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_njode import LastValue, forecast, impute, risk, sample
from lightning_njode.datamodules import TableDataModule
from lightning_njode.tables.dosing.regimen import MOST_DOSES
from lightning_njode.tables.queries import MOST_ROWS
from lightning_njode.tables.series.calendar import MOST_PERIODS

STORED = Path(__file__).parent.parent / "tests/stored"
SERIES = 1000


def walks() -> tuple[LastValue, pd.DataFrame]:
    days = np.tile(pd.date_range("2024-01-01", periods=20), SERIES)
    table = pd.DataFrame({"id": np.arange(SERIES).repeat(20).astype(str), "time": days})
    table["y"] = np.random.default_rng(0).normal(size=len(table)).cumsum()
    return LastValue().bind(TableDataModule(table, id_column="id", time_column="time").schema), table


def forecasts() -> pd.DataFrame:
    return forecast(*walks(), horizon=f"{MOST_ROWS // SERIES}h", step="1h", quantiles=[0.1, 0.5, 0.9])


def samples() -> pd.DataFrame:
    return sample(*walks(), horizon=f"{MOST_ROWS // SERIES // 1000}d", step="1d", count=1000)


def risks() -> pd.DataFrame:
    pumps = pd.read_csv(STORED / "format3/risk/history.csv")
    steps = MOST_ROWS // pumps["pump"].nunique() // 2
    return risk(STORED / "format3/risk/last.ckpt", pumps, horizon=90, step=90 / steps)


def imputations() -> pd.DataFrame:
    visits = pd.read_csv(STORED / "visits.csv", parse_dates=["date"])
    spans = visits.groupby("patient")["date"].agg(np.ptp)
    longest = visits[visits["patient"] == spans.idxmax()]
    return impute(
        STORED / "format3/impute/last.ckpt", longest, step=(2.51 * spans.max() / MOST_ROWS).ceil("ms")
    )


def totals() -> pd.DataFrame:
    count = MOST_PERIODS // 1000 - 1
    table = pd.DataFrame({"id": np.arange(count).repeat(2), "time": np.tile([0, 999], count), "y": 1.0})
    data = TableDataModule(table, id_column="id", time_column="time", total_per=1)
    return forecast(LastValue().bind(data.schema), table, horizon=1)


def doses() -> pd.DataFrame:
    records = pd.DataFrame({"ID": np.arange(SERIES).repeat(2), "TIME": np.tile([0, 1], SERIES)})
    dosed = records["TIME"] == 0
    records["AMT"], records["II"], records["ADDL"] = (
        100 * dosed,
        12 * dosed,
        (MOST_DOSES // SERIES - 1) * dosed,
    )
    records["DV"] = np.where(dosed, np.nan, records["ID"] % 7)
    return forecast(
        LastValue().bind(TableDataModule(records, id_column="ID", time_column="TIME").schema),
        records,
        horizon=1,
    )


REQUESTS: dict[str, Callable[[], pd.DataFrame]] = {
    own.__name__: own for own in (forecasts, samples, risks, imputations, totals, doses)
}


def measure(name: str) -> None:
    logging.disable(logging.WARNING)
    start, rows = time.perf_counter(), len(REQUESTS[name]())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name}: {rows:,} rows, {peak:.1f} GB, {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("requests", nargs="*", default=list(REQUESTS))
    for request in parser.parse_args().requests:
        (process := multiprocessing.get_context("spawn").Process(target=measure, args=(request,))).start()
        process.join()
