"""The product's defaults on the forecasting competitions, beside published results.

    python -m benchmarks.league [SET ...] --data FOLDER [--config table/auto] [--seed 0] [--keep 1]

The last `steps` values of each series are held out, and the product is told the horizon and nothing else. `--keep 0.5`
drops half of the earlier values at random, which no published figure covers. `wrecked` is the share of series with over
five times the error of the better of the last value and the seasonal naive forecast, and a MASE above 3.
`published.json` holds [MASE, WQL], from the result files of autogluon/fev and SalesforceAIResearch/gift-eval.
Those of Chronos-2 were measured, with a context of 1,024 steps and `cross_learning`.
"""

import argparse
import contextlib
import json
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lightning_njode import fit, forecast
from lightning_njode.datamodules import TableDataModule

LEVELS = [round(0.1 * i, 1) for i in range(1, 10)]
STATISTICAL = ("auto_ets", "auto_theta", "auto_arima")


class Task(NamedTuple):
    steps: int
    horizon: str
    season: int  # of MASE's scale. The product is not told it


SETS = {
    "m3_yearly": Task(6, "6y", 1),
    "m3_quarterly": Task(8, "8q", 4),
    "m3_monthly": Task(18, "18mo", 12),
    "tourism_quarterly": Task(8, "8q", 4),
    "hospital": Task(12, "12mo", 12),
    "car_parts": Task(12, "12mo", 12),
    "nn5_daily": Task(56, "56d", 1),
    "m4_hourly": Task(48, "48h", 24),
}


def cut(file: Path, task: Task) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The past, and the held-out values with their series' `scale` and the two naive forecasts."""
    table = pd.read_csv(file, parse_dates=["time"], dtype={"id": str})
    held = table.groupby("id").cumcount(ascending=False) < task.steps
    past = table[~held]
    scale = past.groupby("id").value.diff(task.season).abs().groupby(past.id).mean()
    later, filled = table[held].copy(), past.groupby("id").value.ffill()
    ahead = later.groupby("id").cumcount()
    later["scale"] = later.id.map(scale.where(scale > 0))
    later["last"] = filled.reindex(later.index - ahead - 1).to_numpy()
    later["seasonal"] = filled.reindex(later.index - (ahead // task.season + 1) * task.season).to_numpy()
    return past.dropna(), later.dropna(subset="value")


def score(later: pd.DataFrame, said: pd.DataFrame) -> tuple[float, float, float, float]:
    """MASE of the median, the weighted quantile loss, the coverage of the central 80 %, and the share wrecked."""
    rows = later.merge(
        said.astype({"id": str, "time": later.time.dtype}), "left", ["id", "time"], validate="1:1"
    )
    quantiles, truth = rows[[f"q{p}" for p in LEVELS]].to_numpy(), rows.value.to_numpy()[:, None]
    assert np.isfinite(quantiles).all(), "a forecast is missing or not finite"
    own, last, seasonal = (
        ((rows.value - rows[c]).abs() / rows.scale).groupby(rows.id).mean()
        for c in ("q0.5", "last", "seasonal")
    )
    wrecked = (own > 5 * np.minimum(last, seasonal)) & (own > 3)
    wql = 2 * ((truth - quantiles) * (LEVELS - 1.0 * (truth < quantiles))).mean() / abs(truth).mean()
    return own.mean(), wql, rows.value.between(rows["q0.1"], rows["q0.9"]).mean(), wrecked.mean()


def product(past: pd.DataFrame, later: pd.DataFrame, task: Task, options: argparse.Namespace) -> pd.DataFrame:
    data = TableDataModule(past, id_column="id", time_column="time", horizon=task.horizon, seed=options.seed)
    with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(sys.stderr):
        settings = {
            "trainer.default_root_dir": root,
            "trainer.enable_progress_bar": False,
            "seed_everything": options.seed,
        }
        return forecast(
            fit(options.config, data, settings).model, past, later[["id", "time"]], quantiles=LEVELS
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--config", default="table/auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=float, default=1.0)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options, rows = parser.parse_args(), {}
    known = json.loads(Path(__file__).with_name("published.json").read_text())
    logging.disable(logging.WARNING)
    for name in options.sets:
        past, later = cut(options.data / f"league/{name}.csv.gz", SETS[name])
        kept = np.random.default_rng(0).random(len(past)) < options.keep
        past = past[kept | (past.groupby("id").cumcount(ascending=False) == 0)]
        start = time.perf_counter()
        said = product(past, later, SETS[name], options)
        took, (mase, wql, coverage, wrecked) = time.perf_counter() - start, score(later, said)
        statistical, tirex = np.min([known[name][m] for m in STATISTICAL], 0), known[name]["tirex"]
        rows[name] = {
            "mase": mase,
            "wql": wql,
            "mase/statistical": mase / statistical[0],
            "wql/statistical": wql / statistical[1],
            "mase/tirex": mase / tirex[0],
            "wql/tirex": wql / tirex[1],
            "mase/chronos": mase / known[name]["chronos_2"][0],
            "wql/chronos": wql / known[name]["chronos_2"][1],
            "coverage80": coverage,
            "wrecked": wrecked,
            "seconds": took,
        }
        print(
            name,
            " ".join(f"{key} {value:.3f}" for key, value in rows[name].items()),
            file=sys.stderr,
            flush=True,
        )
    table = pd.DataFrame(rows).T
    means = np.exp(np.log(table.drop(columns="wrecked")).mean())
    means["wrecked"] = table.wrecked.mean()
    table.loc["mean"] = means  # geometric, but for `wrecked`
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
