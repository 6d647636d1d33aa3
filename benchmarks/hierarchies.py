"""Forecasts that add up: python -m benchmarks.hierarchies {labour,tourism,large} ... --data FOLDER

The last steps are held out in three windows, with a fit before each. The score is the WAPE at each level of the
hierarchy, and then its mean over the levels. `large` makes up 30,000 series, and gives the time and the peak memory.
"""

import argparse
import logging
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.training import trained
from lightning_njode import forecast

# The id columns, the totals, and the months ahead.
TASKS = {
    "labour": (["state", "sex", "status"], [[], ["state"], ["state", "sex"]], 8),
    "tourism": (
        ["state", "region", "purpose"],
        [[], ["state"], ["purpose"], ["state", "purpose"], ["state", "region"]],
        12,
    ),
}


def real(name: str, folder: Path) -> None:
    ids, hierarchy, steps = TASKS[name]
    table = pd.read_csv(folder / f"hierarchies/{name}.csv.gz", parse_dates=["time"])[[*ids, "time", "value"]]
    table["naive"] = table.groupby(ids)["value"].shift(12)
    windows = []
    for start in np.sort(table["time"].unique())[-3 * steps :: steps]:
        past = table[table["time"] < start].drop(columns="naive")
        roles = {"id_column": ids, "time_column": "time", "hierarchy": hierarchy, "horizon": f"{steps}mo"}
        said = forecast(trained("table/auto", past, **roles)[0], past).astype(dict.fromkeys(ids, str))
        windows.append(table.merge(said))
    rows = pd.concat(windows)
    levels = [rows.groupby([*kept, "time"])[["value", "mean", "naive"]].sum() for kept in [*hierarchy, ids]]
    for column in ("mean", "naive"):
        errors = [(own[column] - own["value"]).abs().sum() / own["value"].sum() for own in levels]
        print(f"{name}, {column}: WAPE {np.mean(errors):.4f}, top {errors[0]:.4f}, bottom {errors[-1]:.4f}")


def large() -> None:
    rng, shape = np.random.default_rng(0), (10, 3000, 60)
    table = pd.MultiIndex.from_product(map(range, shape), names=["shop", "item", "day"]).to_frame(False)
    table["sales"] = rng.poisson(rng.gamma(2, 3, shape[:2])[..., None], shape).ravel()
    roles = {"id_column": ["shop", "item"], "time_column": "day", "horizon": 7}
    model, seconds = trained("table/auto", table, hierarchy=[[], ["shop"], ["item"]], **roles)
    start = time.process_time()
    rows = len(forecast(model, table))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"fit {seconds:.0f} s, {rows:,} forecasts {time.process_time() - start:.0f} s, peak {peak:.1f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in options.tasks:
        large() if name == "large" else real(name, options.data)


if __name__ == "__main__":
    main()
