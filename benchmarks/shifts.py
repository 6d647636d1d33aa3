"""How soon the product's defaults follow a lasting change that comes after training, on real series.

    python -m benchmarks.shifts [TASK ...] --data FOLDER [--config table/auto] [--peer]

The model is trained on the first 80 % of a table. From one of four later dates on, the values are multiplied by 0.6
or 1.5, or raised by two standard deviations. One cycle is then forecast, after two cycles and after eight. `excess`
is the mean absolute error over that of the same forecasts without the change, in the same unit, so 1 is perfect.
`naive` is the same error over the seasonal naive forecast's. `--peer` runs Chronos-2 in the product's place, and
needs only `chronos-forecasting`.
"""

import argparse
import contextlib
import logging
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from lightning_njode import fit, forecast
from lightning_njode.datamodules import TableDataModule

CHANGES = [(0.6, 0), (1.5, 0), (1, 2)]  # a factor, and an offset in standard deviations
WAITS = (2, 8)


class Task(NamedTuple):
    file: str
    time: str
    value: str
    step: str
    cycle: int  # in steps
    rows: int  # the last so many are used


TASKS = {
    "births": Task("arena/Births.csv.gz", "date", "births", "1D", 7, 2200),
    "load": Task("covariates/gefcom2014_load.csv.gz", "time", "load", "1h", 24, 6000),
    "bikes": Task("covariates/bike_sharing.csv.gz", "time", "users", "1h", 24, 6000),
}
Forecaster = Callable[
    [pd.DataFrame, pd.DataFrame], np.ndarray
]  # the 5, 50 and 95 % quantiles, for rows sorted by id and time


def product(train: pd.DataFrame, task: Task, config: str) -> Forecaster:
    data = TableDataModule(
        train.assign(id=0), id_column="id", time_column="time", horizon=f"{task.cycle}{task.step[1:].lower()}"
    )
    with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(sys.stderr):
        model = fit(
            config, data, {"trainer.default_root_dir": root, "trainer.enable_progress_bar": False}
        ).model
    return lambda history, later: (
        forecast(model, history, later[["id", "time"]], quantiles=[0.05, 0.5, 0.95])
        .sort_values(["id", "time"])[["q0.05", "q0.5", "q0.95"]]
        .to_numpy()
    )


def chronos(train: pd.DataFrame, task: Task, config: str) -> Forecaster:
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu", dtype=torch.float32)
    return lambda history, later: (
        torch.cat(
            pipeline.predict_quantiles(
                [rows.value.to_numpy("float32")[-1024:] for _, rows in history.groupby("id")],
                task.cycle,
                [0.05, 0.5, 0.95],
            )[0],
            1,
        )[0]
        .float()
        .numpy()
    )


def measure(folder: Path, task: Task, make: Callable[..., Forecaster], config: str) -> dict[str, float]:
    raw = pd.read_csv(folder / task.file).tail(task.rows)
    table = pd.DataFrame(
        {"time": pd.to_datetime(raw[task.time]).to_numpy(), "value": raw[task.value].to_numpy(float)}
    )
    end, result = int(0.8 * len(table)), {}
    predict, spread = make(table[:end], task, config), table.value[:end].std()
    dates = np.linspace(end + 3, len(table) - (max(WAITS) + 1) * task.cycle, 4).astype(int)
    for wait in WAITS:
        cases = [(date, date + wait * task.cycle, *change) for change in [(1, 0), *CHANGES] for date in dates]
        tables = [
            table.assign(
                id=i, value=table.value.where(table.index < date, factor * table.value + offset * spread)
            )[: origin + task.cycle]
            for i, (date, origin, factor, offset) in enumerate(cases)
        ]
        later = pd.concat(rows[-task.cycle :] for rows in tables)
        lower, median, upper = predict(pd.concat(rows[: -task.cycle] for rows in tables), later).T
        naive = np.concatenate([rows.value[-2 * task.cycle : -task.cycle] for rows in tables])
        truth, unit, changed = (
            later.value.to_numpy(),
            np.repeat([case[2] for case in cases], task.cycle),
            later.id.to_numpy() >= len(dates),
        )
        error = abs(median - truth) / unit
        result |= {
            f"excess {wait}": error[changed].mean() / error[~changed].mean(),
            f"naive {wait}": error[changed].mean() / (abs(naive - truth) / unit)[changed].mean(),
            f"coverage {wait}": ((lower <= truth) & (truth <= upper))[changed].mean(),
        }
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--config", default="table/auto")
    parser.add_argument("--peer", action="store_true")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    table = pd.DataFrame(
        {
            name: measure(options.data, TASKS[name], chronos if options.peer else product, options.config)
            for name in options.tasks
        }
    ).T
    table.loc["mean"] = table.mean()
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
