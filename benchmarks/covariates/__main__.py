"""The product's defaults on real tables with covariates that are known in advance, beside Chronos-2.

    python -m benchmarks.covariates [TASK ...] --data FOLDER [--config table/auto] [--seed 0]

The product is trained once, on the rows before the first window, and is told the columns' roles and the horizon. Each
window is then forecast from all the rows before it, given the window's covariates. The score is fev-bench's scaled
quantile loss. `chronos.json` holds Chronos-2's scores, untrained; `--rivals` computes them again, and needs only
`chronos-forecasting`.
"""

import argparse
import contextlib
import json
import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from lightning_njode import fit, forecast
from lightning_njode.datamodules import TableDataModule

LEVELS = [round(0.1 * i, 1) for i in range(1, 10)]
COLUMNS = [f"q{p}" for p in LEVELS]


class Task(NamedTuple):
    values: list[str]
    known: list[str]
    step: str
    steps: int
    windows: int
    season: int  # of the score's scale. The product is not told it
    context: tuple[str, ...] = ()


TASKS = {
    "epf_de": Task(["price"], ["pv_wind_forecast", "amprion_load_forecast"], "1h", 24, 20, 24),
    "epf_fr": Task(["price"], ["generation_forecast", "load_forecast"], "1h", 24, 20, 24),
    "epf_pjm": Task(["price"], ["system_load_forecast", "comed_load_forecast"], "1h", 24, 20, 24),
    "gefcom2014_load": Task(["load"], ["temperature"], "1h", 168, 20, 24),
    "uci_air_quality": Task(["CO", "C6H6", "NOx", "NO2"], ["T", "RH", "AH"], "1h", 168, 20, 24),
    "bike_sharing": Task(
        ["users"], ["holiday", "workingday", "weather", "temp", "hum", "windspeed"], "1h", 48, 20, 24
    ),
    "orange_juice": Task(["sales"], ["price", "rival_price", "deal", "feat"], "7D", 8, 1, 1, ("brand",)),
}


def windows(file: Path, task: Task) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each window's history, and its own rows."""
    table = pd.read_csv(file, parse_dates=["time"], dtype=dict.fromkeys(["id", *task.context], str))
    table, step = table[["id", "time", *task.values, *task.known, *task.context]], pd.Timedelta(task.step)
    first = table.time.max() - (task.windows * task.steps - 1) * step
    for start in (first + k * task.steps * step for k in range(task.windows)):
        history, later = (
            table[table.time < start],
            table[table.time.between(start, start + (task.steps - 1) * step)],
        )
        current = history.id[history.time >= start - 4 * step]
        later = later[later.id.isin(current)]
        yield history[history.id.isin(later.id)], later


def score(task: Task, cuts: list, said: pd.DataFrame) -> tuple[float, float]:
    """The scaled quantile loss, as a mean over series, channels and windows; and the central 80 %'s coverage."""
    losses, inside = [], []
    for history, later in cuts:
        for name in task.values:
            scale = history.groupby("id")[name].diff(task.season).abs().groupby(history.id).mean()
            own = said[said.variable == name].astype({"id": str, "time": later.time.dtype})
            rows = later.dropna(subset=name).merge(
                own[["id", "time", *COLUMNS]], "left", ["id", "time"], validate="1:1"
            )
            quantiles, truth = rows[COLUMNS].to_numpy(), rows[[name]].to_numpy()
            assert np.isfinite(quantiles).all(), "a forecast is missing or not finite"
            pinball = 2 * ((truth - quantiles) * (LEVELS - 1.0 * (truth < quantiles))).mean(1)
            losses.append((pinball / rows.id.map(scale.where(scale > 0))).groupby(rows.id).mean().mean())
            inside += list(rows[name].between(rows["q0.1"], rows["q0.9"]))
    return float(np.nanmean(losses)), float(np.mean(inside))


def product(task: Task, cuts: list, options: argparse.Namespace) -> pd.DataFrame:
    horizon = f"{task.steps * pd.Timedelta(task.step) // pd.Timedelta('1h')}h"
    data = TableDataModule(
        cuts[0][0],
        id_column="id",
        time_column="time",
        value_columns=task.values,
        known_columns=task.known,
        context_columns=list(task.context),
        horizon=horizon,
        seed=options.seed,
    )
    with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(sys.stderr):
        settings = {
            "trainer.default_root_dir": root,
            "trainer.enable_progress_bar": False,
            "seed_everything": options.seed,
        }
        model = fit(options.config, data, settings).model
        return pd.concat(
            forecast(model, history, later[["id", "time", *task.known]], quantiles=LEVELS)
            for history, later in cuts
        )


def chronos(task: Task, cuts: list, options: argparse.Namespace) -> pd.DataFrame:
    """Chronos-2 on the last 2,048 steps of a grid, on which absent rows are empty."""
    from chronos import Chronos2Pipeline

    pipeline, parts = (
        Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu", dtype=torch.float32),
        [],
    )
    for history, later in cuts:
        ahead, inputs, ids = pd.date_range(later.time.min(), periods=task.steps, freq=task.step), [], []
        for key, rows in pd.concat([history, later]).groupby("id"):
            grid = (
                rows.set_index("time")
                .reindex(pd.date_range(rows.time.min(), ahead[-1], freq=task.step))
                .tail(2048 + task.steps)
            )
            past, future = grid[: -task.steps], grid[-task.steps :]
            inputs.append(
                {
                    "target": past[task.values].to_numpy("float32").T,
                    "past_covariates": {c: past[c].to_numpy() for c in task.known},
                    "future_covariates": {c: future[c].to_numpy() for c in task.known},
                }
            )
            ids.append(key)
        for key, quantiles in zip(
            ids, pipeline.predict_quantiles(inputs, task.steps, LEVELS)[0], strict=False
        ):
            parts += [
                pd.DataFrame(q.float().numpy(), columns=COLUMNS).assign(id=key, time=ahead, variable=name)
                for name, q in zip(task.values, quantiles, strict=False)
            ]
    return pd.concat(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--config", default="table/auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rivals", action="store_true")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options, rows = parser.parse_args(), {}
    stored = Path(__file__).with_name("chronos.json")
    known = json.loads(stored.read_text())
    logging.disable(logging.WARNING)
    for name in options.tasks:
        cuts, start = (
            list(windows(options.data / f"covariates/{name}.csv.gz", TASKS[name])),
            time.process_time(),
        )
        said = (chronos if options.rivals else product)(TASKS[name], cuts, options)
        took, (loss, coverage) = time.process_time() - start, score(TASKS[name], cuts, said)
        if options.rivals:
            known[name] = round(loss, 4)
            stored.write_text(json.dumps(known, indent=1) + "\n")
        rows[name] = {
            "sql": loss,
            "sql/chronos": loss / known.get(name, np.nan),
            "coverage80": coverage,
            "cpu_seconds": took,
        }
        print(
            name,
            " ".join(f"{key} {value:.3f}" for key, value in rows[name].items()),
            file=sys.stderr,
            flush=True,
        )
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
