"""The CPU time of `table/auto` over that of Nixtla's libraries, which need an environment of their own.

    python -m venv PEER && PEER/bin/pip install statsforecast mlforecast lightgbm scikit-learn
    OMP_NUM_THREADS=1 python -m benchmarks.nixtla PEER/bin/python

The peers are statsforecast's AutoETS for fitting, and for the rest mlforecast's LightGBM on lags, which gives no
intervals. Each time is the least of several, so compiling does not count. The peer runs this file too.
"""

import contextlib
import itertools
import json
import logging
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

Tables = dict[int, pd.DataFrame]  # by their number of series
Workloads = list[Callable[[], Any]]
REPEATS = {
    "`fit` on 100 series": 2,
    "`forecast` of one series": 9,
    "`forecast` of 10,000": 2,
    "One new value": 99,
}
SIZES = (100, 1, 10_000)
DAYS = (pd.Timestamp("2024-12-31") + pd.Timedelta(days=day) for day in itertools.count())


def ours(tables: Tables, folder: Path) -> Workloads:
    from benchmarks.streams import trained
    from lightning_njode import Stream, forecast

    stream = Stream(model := trained(tables[100], folder))
    return [
        lambda: trained(tables[100], folder),
        lambda: forecast(model, tables[1], horizon="14d", step="1d"),
        lambda: forecast(model, tables[10_000], horizon="14d", step="1d"),
        lambda: stream.update(next(DAYS), {"y": 50.0}),
    ]


def theirs(tables: Tables) -> Workloads:
    import lightgbm
    import mlforecast
    import statsforecast
    from mlforecast import lag_transforms, target_transforms
    from statsforecast.models import AutoETS

    tables = {size: own.rename(columns={"id": "unique_id", "time": "ds"}) for size, own in tables.items()}
    pooled, single = (
        mlforecast.MLForecast(
            models=lightgbm.LGBMRegressor(n_estimators=200, n_jobs=1, verbose=-1),
            freq="D",
            lags=[1, 2, 3, 7, 14, 21],
            lag_transforms={1: [lag_transforms.RollingMean(days) for days in (7, 28)]},
            date_features=["dayofweek"],
            target_transforms=[target_transforms.LocalStandardScaler()],
        ).fit(tables[size])
        for size in (100, 1)
    )
    return [
        lambda: statsforecast.StatsForecast([AutoETS(season_length=7)], freq="D").fit(tables[100]),
        lambda: pooled.predict(14, new_df=tables[1]),
        lambda: pooled.predict(14, new_df=tables[10_000]),
        lambda: single.update(pd.DataFrame({"unique_id": [0], "ds": [next(DAYS)], "y": [50.0]})),
    ]


def seconds(workloads: Workloads) -> list[float]:
    timers = (timeit.Timer(work, "import gc; gc.enable()", time.process_time) for work in workloads)
    return [min(timer.repeat(repeats, 1)) for timer, repeats in zip(timers, REPEATS.values(), strict=True)]


def main(python: str) -> None:
    from benchmarks.run import markdown
    from benchmarks.streams import shops

    logging.disable(logging.WARNING)
    tables = {size: shops(size, seed=int(size != 100)) for size in SIZES}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        for size, table in tables.items():
            table.to_csv(Path(folder, f"{size}.csv"), index=False)
        peer = json.loads(subprocess.check_output([python, "-I", __file__, "--peer", folder]))
        own = seconds(ours(tables, Path(folder)))
    rows = [
        [name, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2g}"] for name, a, b in zip(REPEATS, own, peer, strict=True)
    ]
    print(markdown(["Work", "Ours (CPU s)", "Nixtla (CPU s)", "Ratio"], rows))


if __name__ == "__main__":
    if sys.argv[1] == "--peer":
        read = {size: pd.read_csv(Path(sys.argv[2], f"{size}.csv"), parse_dates=["time"]) for size in SIZES}
        print(json.dumps(seconds(theirs(read))))
    else:
        main(sys.argv[1])
